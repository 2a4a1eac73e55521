"""Closed forms against quadrature, published values and each other."""

import cases
import jax
import numpy as np
import pytest
from scipy import integrate, stats
from support import QUICK, approx, holds, market

import jaxam as jx

YEAR = jx.European(1.0)


def value(model, payoff, method=None):
    return float(jx.price(model, jx.Option(payoff, YEAR), method).value)


@pytest.mark.parametrize("assets", [1, 2, 5])
def test_put_on_the_minimum_of_independent_assets(assets):
    def below(level):
        return 1 - stats.norm.sf((np.log(level / 100) - 0.03) / 0.2) ** assets

    truth = np.exp(-0.05) * integrate.quad(below, 1e-9, 100)[0]
    result = jx.price(*cases.min_put(assets, YEAR))
    assert holds(result, truth) and result.upper - result.lower < 1e-4 * truth


@pytest.mark.parametrize("corr", [-0.9, 0.5, 1.0])
def test_two_asset_formulas_match_the_lattice(corr):
    model = market([100.0, 90.0], [0.2, 0.35], 0.04, dividend=[0.0, 0.03], corr=corr)
    for payoff in (jx.Call(95.0, "max"), jx.Put(1.2, "ratio")):
        assert value(model, payoff) == approx(value(model, payoff, jx.Lattice()), rel=2e-4)


def test_maximum_of_perfectly_correlated_copies_is_the_one_asset():
    five = value(market([100.0] * 5, corr=1.0), jx.Put(100.0, "min"))
    assert five == approx(value(market(100.0), jx.Put(100.0, "min")), rel=1e-3)


def test_exchange_option_and_its_greeks():
    option = jx.Option(jx.Call(0.0, weights=[1, -1]), YEAR)
    found = jx.greeks(market([100.0, 100.0], rate=0.0), option)
    ours = [found.value, *found.delta, found.gamma[0, 1], found.corr[0, 1]]
    np.testing.assert_allclose(ours, [11.2463, 0.5562, -0.4438, -0.01396, -5.586], rtol=4e-4)


def test_relative_digital_has_exact_derivatives_of_any_order():
    model, option = cases.relative_digital(YEAR)
    assert jx.price(model, option).value == approx(0.350118, abs=1e-6)

    def at(first):
        return jx.price(market([first, 110.0], rate=0.05), option).value

    assert jax.jit(jax.grad(at))(100.0) == approx(0.0126763, rel=1e-4)
    bumped = (at(102.0) - 2 * at(100.0) + at(98.0)) / 4
    assert jax.jit(jax.hessian(at))(100.0) == approx(bumped, rel=0.05)


def test_geometric_put_and_simulation_agree():
    model, option = cases.five_asset_put("geomean", YEAR)
    exact = jx.price(model, option).value
    assert exact == approx(1.159, abs=6e-4)
    own = jx.Payoff(lambda s: jax.nn.relu(40 - s.prod() ** 0.2))
    assert holds(jx.price(model, jx.Option(own, YEAR), QUICK), exact)
