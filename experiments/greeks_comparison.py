"""Bias, spread and time of the three delta estimators, on a smooth and a discontinuous payoff.

The payoffs are on a geometric mean, so one asset on a lattice gives the truth at any dimension.
"""

import functools

import cases
import numpy as np
import peers
from caramellino_zanette import deltas
from study import main, warm

import jaxam


def _contract(kind, assets, dates):
    model = jaxam.BlackScholes([100.0] * assets, 0.25, 0.05, corr=0.4)
    payoff = jaxam.Put(100.0, "geomean") if kind == "put" else jaxam.Digital(110.0, "geomean")
    return model, jaxam.Option(payoff, jaxam.Bermudan(1.0, dates))


def _truth(model, option):
    one = cases.as_one_asset(model)
    up, down = (
        jaxam.price(
            jaxam.BlackScholes(one.spot + h, one.vol, one.rate, one.dividend),
            option,
            jaxam.Lattice(),
        )
        for h in (0.5, -0.5)
    )
    return float(up.value - down.value)


def _settings(study):
    """(what varies, its value, payoff, assets, dates, method, estimator, bump size)."""
    paths, rule = study.pick(20_000, 2048), jaxam.PrimalDual(quick=True)
    for kind in study.pick(("put", "digital"), ()):
        estimators = ("autodiff", "malliavin", "bump")[kind == "digital" :]
        for assets, dates in ((2, 10), (2, 40), (10, 10)):
            for estimator in estimators:
                yield f"{assets} assets, {dates} dates", kind, assets, dates, rule, estimator, 1.0
        for scale in (0.01, 0.1, 5.0):
            yield f"bump of {scale:g}%", kind, 2, 10, rule, "bump", scale
    for buckets in study.pick((8, 25, 100), (25,)):
        yield (
            f"SSAP, {buckets} soft buckets",
            "put",
            2,
            10,
            jaxam.SSAP(paths, buckets),
            "autodiff",
            1.0,
        )
    if not study.quick:
        yield "SSAP, 100 hard buckets", "put", 2, 10, jaxam.SSAP(paths, soft=False), "bump", 0.1


def compare(study):
    """The error and the standard error of the summed deltas, in per cent of the truth."""
    rows, axes = [], study.axes()
    for place, (label, kind, assets, dates, method, estimator, scale) in enumerate(
        _settings(study)
    ):
        contract = _contract(kind, assets, dates)
        found, seconds, _ = warm(functools.partial(deltas, contract, method, estimator, scale))
        truth = _truth(*contract) / assets
        error = 100 * (np.mean(found.delta) / truth - 1)
        spread = 100 * np.mean(found.stderr.delta) / abs(truth)
        cost = seconds / peers.unit_q(study.quick)
        rows.append([kind, label, estimator, f"{error:+.2f}", f"{spread:.2f}", f"{cost:.2f}"])
        colour = f"C{('autodiff', 'malliavin', 'bump').index(estimator)}"
        axes.errorbar(error, place, xerr=2 * spread, fmt="o", markersize=3, color=colour)
    header = [
        "payoff",
        "setting",
        "estimator",
        "error of the mean delta, %",
        "stderr of one, %",
        "Q",
    ]
    study.table("greeks_comparison", header, rows)
    axes.set_yticks(range(len(rows)), [", ".join(row[:3]) for row in rows], fontsize=7)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set(xlabel="Error of delta, %, with two standard errors", xlim=(-12, 12))
    axes.invert_yaxis()
    study.save("greeks_comparison", axes)


if __name__ == "__main__":
    main(__doc__, compare)
