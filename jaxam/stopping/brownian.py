"""Spots as a function of a standard Brownian motion, on a clock that runs from 0 to 1.

The clock is the share of the variance that has built up, so a vol curve only moves the dates.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxam.core.arrays import column, dot, epsilon, safe_divide
from jaxam.stopping.problem import Index, Problem


def clock(problem: Problem) -> Array:
    """The clock at each node. Without any variance, nodes are evenly spaced on it."""
    today = problem.times[0]
    unit_vol = problem.model.with_vol_shift(jnp.full(problem.assets, 1e-6))
    variance = jax.vmap(lambda t: jnp.sum(unit_vol.outlook(today, t).deviation ** 2))(problem.times)
    even = jnp.linspace(0.0, 1.0, len(problem.times))
    return jnp.where(variance[-1] > 0, safe_divide(variance, variance[-1]), even)


def _deviation(problem: Problem) -> Array:
    return problem.model.outlook(problem.times[0], problem.times[-1]).deviation


def growth(problem: Problem, position: Array) -> Array:
    """The factor by which Brownian positions (assets, ...) multiply the spots, at any node."""
    return jnp.exp(column(_deviation(problem), position) * problem.root(position))


def median_spots(problem: Problem, node: Index) -> Array:
    drift = problem.model.outlook(problem.times[0], problem.times[node]).drift
    return problem.model.spot * jnp.exp(drift)


def spots_at(problem: Problem, node: Index, factors: Array) -> Array:
    return column(median_spots(problem, node), factors) * factors


def position_of(problem: Problem, time: Array, spots: Array) -> Array:
    """The Brownian positions behind `spots` (assets, paths), with 0 where they leave no trace."""
    drift = problem.model.outlook(problem.times[0], time).drift
    moves = jnp.log(spots / problem.model.spot[:, None]) - drift[:, None]
    return dot(inverse_loading(problem), moves)


def inverse_loading(problem: Problem) -> Array:
    """The derivative of the Brownian position by the log spots."""
    loading = _deviation(problem)[:, None] * problem.root(jnp.eye(problem.assets))
    return jnp.linalg.pinv(loading, rtol=epsilon() ** 0.5)
