"""The vol at which an American on one asset is worth its quote."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxam.contracts.exercise import American
from jaxam.contracts.option import Option
from jaxam.contracts.payoffs import Call, Put
from jaxam.core import checks
from jaxam.core.arrays import as_floats, safe_divide
from jaxam.core.checks import InputError
from jaxam.core.pytree import Numbers
from jaxam.methods.lattice import Lattice
from jaxam.models.black_scholes import BlackScholes
from jaxam.models.model import MAX_RATE, MAX_VOL
from jaxam.pricing.price import price

_LEAST_VOL = 1e-3
_VOL_TOLERANCE = 2e-5
_MOST_ITERATIONS = 40
_LATTICE_STEPS, _DATES = 576, 128


def implied_vol(
    quote: Numbers,
    spot: Numbers,
    strike: Numbers,
    maturity: Numbers,
    rate: Numbers,
    dividend: Numbers = 0.0,
    *,
    type: str,
) -> Array:
    """The Black-Scholes vols of American quotes. The arguments broadcast against each other.

    `type` is "call" or "put". A quote that no vol from 0.1% to 500% explains is refused, and so is
    one at or below intrinsic value. Under `jit` these give NaN.

    >>> vol = jaxam.implied_vol(4.4867, spot=36.0, strike=40.0, maturity=1.0, rate=0.06, type="put")
    >>> print(f"{vol:.3f}")
    0.200
    """
    checks.choice("type", type, ("call", "put"))
    given = dict(
        quote=quote, spot=spot, strike=strike, maturity=maturity, rate=rate, dividend=dividend
    )
    arrays = {name: checks.numbers(name, value, (0, 1, 2)) for name, value in given.items()}
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError("quote", f"the shapes do not broadcast: {shapes}") from None
    for name, array in arrays.items():
        is_rate = name in ("rate", "dividend")
        (
            checks.fraction(name, array, MAX_RATE) if is_rate else checks.positive(name, array)
        ).enforce()
    flat = [jnp.broadcast_to(array, shape).ravel() for array in as_floats(list(arrays.values()))]

    side = 1.0 if type == "call" else -1.0
    intrinsic = side * (flat[1] - flat[2])
    remedy = "it is at or below intrinsic value, where no single vol explains it; drop it"
    checks.require("quote", flat[0], lambda q: q > intrinsic, remedy).enforce()
    vols = _solve_all(type, *flat)
    remedy = f"no vol from {_LEAST_VOL:.1%} to {MAX_VOL:.0%} gives this price; check the inputs"
    checks.require("quote", flat[0], lambda _: jnp.isfinite(vols), remedy).enforce()
    return jnp.where(flat[0] > intrinsic, vols, jnp.nan).reshape(shape)


@functools.partial(jax.jit, static_argnums=0)
def _solve_all(kind: str, *columns: Array) -> Array:
    def one(row: tuple[Array, ...]) -> Array:
        quote, spot, strike, maturity, rate, dividend = row
        option = Option((Call if kind == "call" else Put)(strike), American(maturity, steps=_DATES))

        def excess(vol: Array) -> Array:
            model = BlackScholes(spot, vol, rate, dividend)
            return jnp.log(price(model, option, Lattice(_LATTICE_STEPS)).value / quote + 1e-30)

        guess = jnp.asarray(0.3, float)
        return jax.lax.custom_root(excess, guess, _secant, lambda slope, y: y / slope(jnp.ones(())))

    return jax.lax.map(one, columns)


def _secant(excess: Callable[[Array], Array], guess: Array) -> Array:
    """Secant steps on an increasing function, with bisection when one leaves the bracket."""

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        vol, previous, previous_excess, low, high, count = carry
        now = excess(vol)
        low, high = jnp.where(now < 0, vol, low), jnp.where(now < 0, high, vol)
        slope = jnp.where(count == 0, 1 / vol, safe_divide(now - previous_excess, vol - previous))
        proposal = vol - safe_divide(now, slope)
        # Far from the quote the function is too bent for a short secant step to mean success.
        trusted = (abs(proposal - vol) > _VOL_TOLERANCE) | (abs(now) < 0.01)
        inside = (slope > 0) & (proposal >= low) & (proposal <= high) & trusted
        return jnp.where(inside, proposal, jnp.sqrt(low * high)), vol, now, low, high, count + 1

    def unsettled(carry: tuple[Array, ...]) -> Array:
        moving = abs(carry[0] - carry[1]) > _VOL_TOLERANCE
        return (moving | (carry[-1] < 2)) & (carry[-1] < _MOST_ITERATIONS)

    start: Any = (
        guess,
        0 * guess,
        0 * guess,
        0 * guess + _LEAST_VOL,
        0 * guess + MAX_VOL,
        jnp.array(0),
    )
    vol, previous, *_ = jax.lax.while_loop(unsettled, iterate, start)
    interior = (vol > _LEAST_VOL + 4 * _VOL_TOLERANCE) & (vol < MAX_VOL - 4 * _VOL_TOLERANCE)
    return jnp.where(interior & (abs(vol - previous) <= _VOL_TOLERANCE), vol, jnp.nan)
