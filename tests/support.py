"""Contracts and settings that several test files share, so that they share compilations too."""

import numpy as np
import pytest

import jaxam

QUICK = jaxam.PrimalDual(quick=True)
FIFTY = jaxam.Bermudan(1.0, dates=50)
PUT = jaxam.Option(jaxam.Put(40.0), FIFTY)


def market(spot=36.0, vol=0.2, rate=0.06, **others):
    return jaxam.BlackScholes(spot, vol, rate, **others)


def holds(result, truth, rounding=0.0):
    """Whether the interval, widened to about 99.9%, holds a value known up to `rounding`."""
    slack = 1.5 * result.stderr + rounding
    return result.lower - slack <= truth <= result.upper + slack


def near(value, truth, stderr, bias=0.0):
    return abs(value - truth) <= 4 * stderr + bias * abs(truth)


def approx(expected, **tolerance):
    """`pytest.approx`, which does not take JAX arrays as the expected value."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerance)
