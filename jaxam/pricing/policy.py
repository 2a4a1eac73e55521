"""A fitted rule, for use at any time and state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxam.contracts.option import Option
from jaxam.core import checks
from jaxam.core.arrays import BLOCK, map_paths
from jaxam.core.checks import InputError
from jaxam.core.pytree import Numbers, pytree, static
from jaxam.methods.method import Method
from jaxam.models.model import Model
from jaxam.pricing.job import make_job
from jaxam.pricing.price import solve_ladder
from jaxam.pricing.result import Result
from jaxam.sampling.normals import Draws
from jaxam.stopping.problem import SAME_TIME, Problem
from jaxam.stopping.rule import Rule

_POINTS = 128
# The half-width of the hedge's central difference for a payoff with jumps, as a share of the spot.
_BUMP = 0.01


@pytree
class Policy:
    """What a method has learnt about when to exercise. `price` is its `Result`.

    `time` is in years from today, and values are in money of that time. `state` has shape (rows,)
    or (paths, rows): the spots, then any variances, then any running state of the payoff. The fit
    holds where the model's paths go, and is only an extrapolation far from there.
    """

    price: Result
    _rule: Rule
    _anytime: bool = static()

    @property
    def times(self) -> Array:
        """Today, and the times at which the continuation value was fitted."""
        return self._rule.problem.times

    def continuation(self, time: Numbers, state: Numbers) -> Array:
        """The value of not exercising now."""
        return self._ask(_continuation, time, state)

    def exercise(self, time: Numbers, state: Numbers) -> Array:
        """Whether to exercise now. It is never so when the contract does not allow it."""
        return self._ask(_exercise, time, state)

    def hedge(self, time: Numbers, state: Numbers) -> Array:
        """The units of each asset that hedge the unexercised option, assets on the last axis."""
        return self._ask(hedge_ratio, time, state).T

    def _ask(self, question: Callable[..., Array], time: Numbers, state: Numbers) -> Array:
        problem = self._rule.problem
        time, state = checks.numbers("time", time), checks.numbers("state", state, (0, 1, 2))
        state = state.reshape(1) if state.ndim == 0 else state
        if state.shape[-1] != problem.rows:
            raise InputError("state", f"its last axis has {state.shape[-1]}; give {problem.rows}")
        if not checks.is_traced((time, state, self)):
            if not 0 <= time <= float(self.times[-1]) * (1 + SAME_TIME):
                raise InputError("time", f"got {time}; give years from 0 to {self.times[-1]:g}")
            checks.finite("state", state).enforce()
            checks.positive("state", state[..., : problem.assets]).enforce()
        answer = question(self, jnp.asarray(time, float), jnp.atleast_2d(state).astype(float).T)
        return answer[..., 0] if state.ndim == 1 else answer


def fit(
    model: Model, option: Option, method: Method | None = None, *, key: Array | None = None
) -> Policy:
    """Fit a method's continuation value, and return it as a `Policy` for use on fresh paths.

    >>> model = jaxam.BlackScholes(spot=36.0, vol=0.2, rate=0.06)
    >>> option = jaxam.Option(jaxam.Put(40.0), jaxam.Bermudan(1.0, dates=50))
    >>> policy = jaxam.fit(model, option, jaxam.Lattice())
    >>> print(policy.exercise(0.5, [[30.0], [39.0]]))
    [ True False]
    """
    job = make_job(model, option, method, key, None)
    job = job.undifferentiable("fit has no derivative; apply jax.grad to price instead")
    result, rungs = solve_ladder(job, keep_rule=True)
    return Policy(result, rungs[0][2].rule, option.exercise.anytime)  # type: ignore[arg-type]


def _locate(problem: Problem, time: Array) -> tuple[Array, Array]:
    """The node at or before `time`, and whether it is at it. Ties go to an exercise date."""
    at = abs(problem.times - time) <= SAME_TIME * time
    chosen = jnp.argmax(at.astype(int) + (at & problem.exercisable).astype(int))
    return jnp.where(at.any(), chosen, jnp.sum(problem.times < time) - 1), at.any()


def _expected(rule: Rule, node: Array, time: Array, state: Array) -> Array:
    """The mean of the fitted value at the node after `node`, from any time before it."""
    problem = rule.problem
    node = jnp.minimum(node, problem.last - 1)
    normals = Draws(problem.substeps, problem.model.factors, _POINTS).block(jax.random.key(0))
    ahead = problem.move(node, state[..., None], normals[:, :, None], time)
    return rule.value(node + 1, ahead.reshape(len(state), -1)).reshape(-1, _POINTS).mean(1)


def _in_blocks(fn: Callable[[Array], Array], state: Array) -> Array:
    return map_paths(fn, state, max(1, BLOCK // (_POINTS * max(16, len(state)))))


@jax.jit
def _continuation(policy: Policy, time: Array, state: Array) -> Array:
    rule, problem = policy._rule, policy._rule.problem
    node, on_node = _locate(problem, time)
    value = jax.lax.cond(
        on_node & (node > 0),
        lambda: rule.holding(node, state),
        lambda: _in_blocks(lambda block: _expected(rule, node, time, block), state),
    )
    return jnp.where(node >= problem.last, 0.0, value / problem.discount(time))


@jax.jit
def _exercise(policy: Policy, time: Array, state: Array) -> Array:
    rule, problem = policy._rule, policy._rule.problem
    node, on_node = _locate(problem, time)
    cash = problem.payoff.cash(*problem.parts(state))
    allowed = problem.exercisable[node] & (on_node | policy._anytime) & (cash > rule.floor)
    better = jax.lax.cond(
        on_node & (node > 0),
        lambda: rule.stops(node, state),
        lambda: cash >= _continuation(policy, time, state),
    )
    return allowed & better


@jax.jit
def hedge_ratio(policy: Policy, time: Array, state: Array) -> Array:
    """Shape (assets, paths), for states of shape (rows, paths)."""
    rule, problem = policy._rule, policy._rule.problem
    assets, node = problem.assets, _locate(problem, time)[0]

    def slopes(block: Array) -> Array:
        def expected(spots: Array) -> Array:
            return _expected(rule, node, time, block.at[:assets].set(spots))

        spots = block[:assets]
        if problem.continuous:
            return jax.grad(lambda s: expected(s).sum())(spots)
        changes = jax.lax.map(
            lambda move: expected(spots * (1 + move)) - expected(spots * (1 - move)),
            _BUMP * jnp.eye(assets)[:, :, None],
        )
        return changes / (2 * _BUMP * spots)

    own = rule.continuation.delta(problem, time, state)
    ratio = _in_blocks(slopes, state) if own is None else own
    return jnp.where(node >= problem.last, 0.0, ratio / problem.discount(time))
