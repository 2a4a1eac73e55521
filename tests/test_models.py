"""Curves, cash dividends, Heston, diffusions and running payoffs, mostly against QuantLib."""

import jax
import jax.numpy as jnp
import numpy as np
import peers
import QuantLib as ql
from support import QUICK, approx, holds, market, near

import jaxam as jx

DATES = jx.Bermudan(1.0, 5)
PUT = jx.Option(jx.Put(100.0), DATES)
SSAP = jx.SSAP(paths=32_768, buckets=64)


def quantlib(engine):
    dates = ql.BermudanExercise([peers.after(n / 5) for n in range(1, 6)])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100.0), dates)
    option.setPricingEngine(engine)
    return option.NPV(), option.delta()


def flat_put():
    return peers.bermudan_put(100.0, 100.0, 0.2, 0.05, 5)


def test_heston_without_the_feller_condition_and_without_vol_of_vol():
    v0, kappa, theta, xi, rho = 0.04, 1.0, 0.05, 0.7, -0.7
    flat_put()  # sets QuantLib's date
    process = ql.HestonProcess(
        peers.flat(0.05), peers.flat(0), peers.quote(100), v0, kappa, theta, xi, rho
    )
    truth, delta = quantlib(ql.FdHestonVanillaEngine(ql.HestonModel(process), 100, 300, 100))
    model = jx.Heston(100.0, v0, kappa, theta, xi, rho, 0.05, steps=15)
    method = jx.PrimalDual(0.01 * truth)
    found = jx.greeks(model, PUT, method, which="delta")
    assert found.value == approx(truth, rel=0.005) and found.status == "ok"
    assert found.delta[0] == approx(delta, rel=0.02)
    still = jx.Heston(100.0, 0.04, 1.0, 0.04, 0.0, rho, 0.05, steps=15)
    assert holds(jx.price(still, PUT, method), flat_put()[0])


def skew(time, spots, params):
    return params["level"] * (spots / 100) ** params["slope"]


def test_local_volatility_and_its_lognormal_case():
    flat_put()
    strikes, times = np.geomspace(15, 400, 200), [0.001, 1.1]
    vols = ql.Matrix([[0.2 * (strike / 100) ** -0.5] * 2 for strike in strikes])
    surface = ql.FixedLocalVolSurface(peers.TODAY, times, strikes.tolist(), vols, peers.DAYS)
    surface.enableExtrapolation()
    process = ql.GeneralizedBlackScholesProcess(
        peers.quote(100),
        peers.flat(0),
        peers.flat(0.05),
        peers.process(100.0, 0.25, 0.05).blackVolatility(),
        ql.LocalVolTermStructureHandle(surface),
    )
    engine = ql.FdBlackScholesVanillaEngine(process, 200, 400, 0, ql.FdmSchemeDesc.Douglas(), True)
    run = jax.jit(jax.value_and_grad(lambda model: jx.price(model, PUT, SSAP).value))
    for slope, (truth, delta) in ((-0.5, quantlib(engine)), (0.0, flat_put())):
        value, slopes = run(
            jx.Diffusion(100.0, skew, 0.05, params={"level": 0.2, "slope": slope}, steps=40)
        )
        assert value == approx(truth, rel=0.005)
        assert slopes.spot[0] == approx(delta, rel=0.02)
        assert slopes.params["level"] > 30


def test_sloping_curves_and_bucketed_greeks():
    flat_put()
    ends = [peers.TODAY, peers.after(0.4), peers.after(2)]
    rates = ql.YieldTermStructureHandle(ql.ForwardCurve(ends, [0.02, 0.02, 0.09], peers.DAYS))
    implied = [0.3, ((0.4 * 0.09 + 1.6 * 0.0225) / 2) ** 0.5]
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackVarianceCurve(peers.TODAY, ends[1:], implied, peers.DAYS)
    )
    process = ql.BlackScholesMertonProcess(peers.quote(100), peers.flat(0), rates, vols)
    truth, delta = quantlib(ql.FdBlackScholesVanillaEngine(process, 400, 800))

    run = jax.jit(jax.value_and_grad(lambda model: jx.price(model, PUT, jx.Lattice(2500)).value))

    def curves(vol, rate):
        return run(jx.BlackScholes(100.0, jx.Curve([0.4, 2], vol), jx.Curve([0.4, 2], rate)))

    value, slopes = curves([0.3, 0.15], [0.02, 0.09])
    assert value == approx(truth, rel=5e-4) and slopes.spot[0] == approx(delta, rel=0.01)
    up, down = (curves([0.3, 0.15 + h], [0.02, 0.09])[0] for h in (0.005, -0.005))
    assert slopes.vol.values[1] == approx((up - down) / 0.01, rel=0.01)
    assert curves([0.2, 0.2], [0.05, 0.05])[0] == approx(flat_put()[0], rel=2e-4)


def test_vols_that_change_apart_keep_their_true_covariance():
    model = market(
        [100.0] * 2, [jx.Curve([0.5, 1], [0.4, 0.1]), jx.Curve([0.5, 1], [0.1, 0.4])], corr=0.8
    )
    option = jx.Option(jx.Call(0.0, weights=[1, -1]), jx.European(1.0))
    same_law = market([100.0] * 2, 0.085**0.5, corr=0.8 * 0.04 / 0.085)
    result = jx.price(model, option, jx.LSM(65_536, 1))
    assert near(result.value, jx.price(same_law, option).value, result.stderr)


def test_an_american_call_is_exercised_just_before_a_cash_dividend():
    model = market(100.0, 0.25, 0.03, cash_dividends=[jx.CashDividend(0, 0.8, 5.0)])
    result = jx.price(model, jx.Option(jx.Call(90.0), jx.American(1.0, steps=8)), SSAP)
    assert near(result.value, 15.999, result.stderr) and result.stderr < 0.03


def test_average_and_knock_out_against_plain_simulation():
    normals = np.random.default_rng(0).normal(size=(400_000, 6))
    paths = 100 * np.exp(np.cumsum(0.04 / 6 + 0.2 / 6**0.5 * normals, axis=1))
    average = (0.5 * 104 + paths.mean(1)) / 1.5
    cash = np.exp(-0.06) * np.maximum(average - 100, 0) * (paths.max(1) < 125)
    payoff = jx.KnockOut(jx.Average(jx.Call(100.0), 104.0, 0.5, dates=6), 125.0, dates=6)
    result = jx.price(market(100.0), jx.Option(payoff, jx.European(1.0)), QUICK)
    assert holds(result, cash.mean(), 3 * cash.std() / 632) and result.upper - result.lower < 0.06


def test_a_users_running_state_can_restate_the_built_in_average():
    def update(memory, spots, time, elapsed):
        return memory + spots * elapsed

    own = jx.PathPayoff(lambda s, total: jnp.maximum(total[0] - 100, 0), [0.0], update, dates=6)
    method, year = jx.LSM(4096, 1), jx.European(1.0)
    ours, theirs = (
        jx.price(market(100.0), jx.Option(payoff, year), method).value
        for payoff in (own, jx.Average(jx.Call(100.0), dates=6))
    )
    assert ours == approx(theirs, rel=1e-4) and 4 < ours < 8


def test_no_exercise_before_the_start():
    def value(start):
        option = jx.Option(jx.Put(40.0), jx.American(1.0, start=start))
        return jx.price(market(20.0), option, jx.Lattice(900)).value

    assert value(0.0) == 20
    assert value(0.3) == approx(40 * np.exp(-0.018) - 20, rel=1e-4)
