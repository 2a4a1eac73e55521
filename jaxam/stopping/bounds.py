"""Lower and upper bounds from any exercise rule, on fresh paths.

With a fitted value V, the sum M of V(next state) - E[V(next state)] is a martingale whatever V
is, provided that each conditional mean is unbiased. So cash - M at the rule's stopping time has the
rule's value as its mean: a lower bound. Its maximum over the dates is an upper bound (Rogers 2002;
Haugh and Kogan 2004). The better V is, the less either varies.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxam.core.arrays import epsilon, safe_sqrt
from jaxam.core.devices import PARTS
from jaxam.core.pytree import pytree
from jaxam.sampling.bits import pseudo_normals
from jaxam.stopping.lookahead import GROUP, Lookahead
from jaxam.stopping.problem import Index
from jaxam.stopping.rule import Rule

# Standard errors from an estimate to its end of the interval. The normal law's 1.96 would leave no
# room for skewed samples, or for stopping when their spread happens to look small.
_MARGIN = 2.2
ROUND_PATHS = 512


@pytree
class Tally:
    """Running moments of the lower and upper estimates (in that order) of holding on today."""

    groups: Array
    mean: Array
    squares: Array

    @classmethod
    def empty(cls) -> Self:
        return cls(jnp.zeros(()), jnp.zeros(2), jnp.zeros(2))

    def add(self, samples: Array) -> "Tally":
        """Take in independent samples of shape (2, groups)."""
        groups = self.groups + samples.shape[1]
        mean = self.mean + (samples - self.mean[:, None]).sum(1) / groups
        spread = (samples - self.mean[:, None]) * (samples - mean[:, None])
        return Tally(groups, mean, self.squares + spread.sum(1))

    @property
    def stderr(self) -> Array:
        return safe_sqrt(self.squares / jnp.maximum(self.groups * (self.groups - 1), 1))

    @property
    def interval(self) -> Array:
        """Each end has a 2.5% chance or less of being on the wrong side of the true value."""
        margin = _MARGIN * self.stderr + 16 * epsilon() * abs(self.mean)
        return self.mean + jnp.array([-1.0, 1.0]) * margin


def sample_bounds(
    rule: Rule, guide: Rule, lookahead: Lookahead, key: Array, effort: Index = 1
) -> Array:
    """One round of paths: the mean bounds of each group, shape (2, groups).

    `rule` decides when to stop. `guide` gives the martingale, and may be the same rule.
    """
    problem = rule.problem
    team = problem.team
    each = ROUND_PATHS // PARTS
    paths = ROUND_PATHS // team.size

    def step(node: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        state, martingale, running, lower, upper = carry
        outer, inner = jax.vmap(jax.random.split, out_axes=1)(
            team.keys(jax.random.fold_in(key, node))
        )
        expected = lookahead.mean(
            problem, lambda ahead: guide.value(node + 1, ahead), node, state, inner, effort
        )
        shape = (problem.substeps, problem.model.factors, each)
        normals = jax.vmap(lambda k: pseudo_normals(k, shape), out_axes=2)(outer)
        state = problem.advance(node, state, normals.reshape(*shape[:2], paths))
        martingale = martingale + (guide.value(node + 1, state) - expected)

        cash = problem.cash(node + 1, state)
        net = cash - martingale
        upper = jnp.where(rule.may_stop(node + 1, cash), jnp.maximum(upper, net), upper)
        lower = jnp.where(running, net, lower)
        return state, martingale, running & ~rule.stops(node + 1, state), lower, upper

    zeros = jnp.zeros(paths)
    start = (problem.start(paths), zeros, jnp.ones(paths, bool), zeros, zeros - jnp.inf)
    *_, lower, upper = jax.lax.fori_loop(0, problem.last, step, start)
    return team.gather(jnp.stack([lower, upper]).reshape(2, -1, GROUP).mean(2))
