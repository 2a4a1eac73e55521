"""The linear complementarity problem of an implicit step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxam.core.arrays import epsilon

MOST_ITERATIONS = 400


def tolerance() -> float:
    """On the last change, as a share of the largest value: 1e-9, or 1.2e-5 in float32."""
    return max(1e-9, 100 * epsilon())


def solve(
    matrix: Callable[[Array], Array], largest: Array, right: Array, obstacle: Array, guess: Array
) -> tuple[Array, Array]:
    """Find v >= obstacle with matrix(v) >= right, one of the two tight in each row.

    `matrix` is symmetric with eigenvalues from 1 to `largest`, so this is a convex quadratic
    programme, and projected gradient steps converge. Also returns whether they did.
    """

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, _, done = carry
        moved = jnp.maximum(value - 2 / (1 + largest) * (matrix(value) - right), obstacle)
        moved = stop_gradient(moved)
        return moved, largest * abs(moved - value).max() <= tolerance() * abs(moved).max(), done + 1

    value, converged, _ = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < MOST_ITERATIONS),
        iterate,
        (stop_gradient(jnp.maximum(guess, obstacle)), jnp.array(False), jnp.array(0)),
    )

    # Implicit differentiation: with the exercised rows known, the rest solve a linear system.
    held = value > stop_gradient(obstacle)
    fixed = jnp.where(held, 0.0, obstacle)
    residual = jnp.where(held, right - matrix(jnp.where(held, value, fixed)), 0.0)
    correction, _ = jax.scipy.sparse.linalg.cg(
        lambda v: jnp.where(held, matrix(jnp.where(held, v, 0.0)), v),
        residual - stop_gradient(residual),
        tol=tolerance(),
        maxiter=MOST_ITERATIONS,
    )
    return jnp.where(held, value + correction, fixed), converged
