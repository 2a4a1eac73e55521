"""Following a fixed rule on fresh paths, in ways whose derivatives are the Greeks.

The best rule need not move with the inputs: at an optimum, its own change has no first-order
effect. `problem` is the one being differentiated, and `rule` keeps the one that it was fitted to.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxam.core.arrays import BLOCK, dot, power_of_two_below
from jaxam.core.devices import PARTS
from jaxam.core.pytree import evolve
from jaxam.sampling.normals import Draws
from jaxam.stopping.problem import Problem
from jaxam.stopping.rule import Rule, draws_for

# Paths fall as factors grow, so that following a rule costs about as much as the price.
_MOST_PATHS, _LEAST_PATHS, _NORMALS_PER_STEP = 2**19, 2**15, 2**21
# Beyond this many normals in all, the paths fall further.
_NORMALS = 2**28
# Any mirror leaves the law alone, so holding it still saves its derivative. But with more assets
# than this, that derivative cancels most of the noise in the sensitivity to a correlation.
_STILL_MIRROR_ASSETS = 5


def plan(rule: Rule, share: float = 1.0) -> tuple[Draws, int]:
    """The draws for `paired` to make one independent sample of, and the number of samples."""
    problem = rule.problem
    normals = problem.steps * problem.substeps * problem.model.factors
    paths = max(_LEAST_PATHS, _NORMALS_PER_STEP / problem.model.factors)
    paths = min(paths, _MOST_PATHS, _NORMALS / normals)
    paths *= 1 / 32 if rule.continuation.costly else share
    size = max(64, power_of_two_below(min(paths / (2 * PARTS), 8 * BLOCK / normals, 2**13)))
    return draws_for(problem, size // 2), max(2 * PARTS, power_of_two_below(paths / size))


def paired(normals: Array) -> Array:
    """Each path, and a twin whose first step is mirrored but for the factor that matters most.

    The twins end up close, so most of the noise in a first-step weight cancels between them.
    """
    mirrored = normals.at[0, min(1, normals.shape[1] - 1) :].multiply(-1.0)
    return jnp.concatenate([normals, mirrored], axis=-1)


def pathwise(
    problem: Problem, rule: Rule, normals: Array, tilt: Array | None = None, hedged: bool = False
) -> Array:
    """The cash of each path. Its derivatives are right if the payoff is continuous.

    `tilt` (assets, paths) is added to each path's log spots today, to get deltas path by path.

    A bump makes some paths stop at another date, and their luck in between is most of its noise.
    `hedged` takes that out: at each step, half the fitted value's lead over the mirrored step's,
    which has mean zero by symmetry.
    """
    if problem.assets <= _STILL_MIRROR_ASSETS:
        problem = evolve(problem, mirror=rule.problem.mirror)
    paths = normals.shape[-1]
    start = problem.start(paths)
    if tilt is not None:
        start = start.at[: problem.assets].multiply(jnp.exp(tilt))

    def step(carry: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        (state, running, discount, luck), (node, draws) = carry, inputs
        moved = problem.advance(node, state, draws)
        seen = stop_gradient(moved)
        if hedged and rule.forecasts:
            mirrored = stop_gradient(problem.advance(node, state, -draws))
            lead = rule.value(node + 1, seen) - rule.value(node + 1, mirrored)
            luck += jnp.where(running, lead / 2, 0.0)
        # A stopped path stands still, so that the payoff is differentiated once and not per step.
        state = jnp.where(running[None], moved, state)
        discount = jnp.where(running, problem.discounts[node + 1], discount)
        return (state, running & ~rule.stops(node + 1, seen), discount, luck), None

    begin = (start, jnp.ones(paths, bool), jnp.zeros(paths), jnp.zeros(paths))
    steps = (jnp.arange(problem.steps), problem.by_step(normals))
    (state, _, discount, luck), _ = jax.lax.scan(step, begin, steps)
    return discount * problem.payoff.cash(*problem.parts(state)) - luck


def likelihood(problem: Problem, rule: Rule, normals: Array) -> Array:
    """The cash of each path, differentiable through the density of the path and not the path.

    These are the Malliavin weights of a lognormal model. They need no smoothness in the payoff,
    but they cannot see its own parameters.
    """
    base, paths, assets = rule.problem, normals.shape[-1], problem.assets
    root = problem.root(jnp.eye(assets))
    unmix, log_volume = jnp.linalg.inv(root), jnp.linalg.slogdet(root)[1]

    def step(carry: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        (state, running, earned), (node, draws) = carry, inputs
        moved = base.advance(node, state, draws)
        spots = jnp.where(node == 0, problem.model.spot[:, None], state[:assets])
        start, end = problem.times[node], problem.times[node + 1]
        drift, deviation = problem.model.outlook(start, end)
        deviation = jnp.where(end > start, deviation, 1.0)
        returns = jnp.log(moved[:assets] / problem.after_drop(node, spots, start)) - drift[:, None]
        scores = dot(unmix, returns / deviation[:, None])
        density = -dot(jnp.ones(assets), scores**2) / 2 - jnp.log(deviation).sum() - log_volume
        density = jnp.where(running & (end > start), density - stop_gradient(density), 0.0)

        stops = running & rule.stops(node + 1, moved)
        paid = problem.discounts[node + 1] * base.payoff.cash(*base.parts(moved))
        expected = rule.holding(node + 1, moved) if rule.forecasts else 0.0
        carry = (moved, running & ~stops, jnp.where(stops, paid, earned))
        return carry, (density, jnp.where(running & ~stops, expected, 0.0))

    begin = (base.start(paths), jnp.ones(paths, bool), jnp.zeros(paths))
    steps = (jnp.arange(problem.steps), problem.by_step(normals))
    (*_, earned), (densities, expected) = jax.lax.scan(step, begin, steps)
    # What was expected before a step has no covariance with its weight, but takes out noise.
    baseline = jnp.concatenate([jnp.full((1, paths), earned.mean()), expected[:-1]])
    return earned + jnp.sum(densities * stop_gradient(earned[None] - baseline), axis=0)


def first_step_weights(problem: Problem, normals: Array) -> Array:
    """Weights (assets, paths) that turn a mean into its derivative by the log spots today.

    Caramellino and Zanette, section 4.2.
    """
    deviation = problem.model.outlook(problem.times[0], problem.times[1]).deviation
    unmix = jnp.linalg.inv(problem.root(jnp.eye(problem.assets)))
    gain = unmix / deviation[:, None]
    return dot(gain, dot(unmix, problem.shocks(normals[0])))
