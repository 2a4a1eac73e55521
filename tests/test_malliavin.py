import cases
import jax
import jax.numpy as jnp
import numpy as np
from support import approx

import jaxam as jx
from jaxam.methods.malliavin import conditional_mean
from jaxam.sampling.normals import Draws

TEN = jx.Bermudan(1.0, 10)


def test_theorems_2_and_3_against_a_closed_form():
    start, end, loading = 0.4, 0.6, jnp.array([0.5, -0.3])
    at = jnp.array([[-0.4, 0.0, 0.5], [0.3, 0.0, -0.2]])

    @jax.jit
    def estimates():
        normals = Draws(2, 2, 2**16).block(jax.random.key(2))
        ends = jnp.cumsum(jnp.sqrt(jnp.array([start, end - start]))[:, None, None] * normals, 0)
        values = jnp.exp(loading @ ends[1])[None]
        arguments = (values, jnp.ones_like(values), ends, jnp.array([start, end]), at)
        return conditional_mean(*arguments)[0], conditional_mean(*arguments, slopes=True)[:, 0]

    truth = jnp.exp(loading @ at + loading @ loading * (end - start) / 2)
    means, slopes = estimates()
    np.testing.assert_allclose(means, truth, rtol=0.01)
    np.testing.assert_allclose(slopes, jnp.outer(loading, truth), atol=0.04)


def test_put_on_the_minimum():
    found = jx.greeks(*cases.min_put(2, TEN), jx.Malliavin(2048), which="delta")
    assert found.value == approx(10.165, rel=0.005)
    np.testing.assert_allclose(found.delta, -0.294, rtol=0.02)
    assert found.estimators == {"delta": "malliavin"}


def test_correlated_assets_against_the_lattice():
    model = jx.BlackScholes([95.0, 110.0], [0.3, 0.2], 0.06, [0.0, 0.02], 0.6)
    option = cases.min_put(2, TEN)[1]
    found = jx.greeks(model, option, jx.Malliavin(2048), which="delta")
    truth = jx.greeks(model, option, jx.Lattice(400), which="delta")
    assert found.value == approx(truth.value, rel=0.005)
    np.testing.assert_allclose(found.delta, truth.delta, atol=0.008)
