"""Running a job, and turning solutions into a result."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxam.core import status
from jaxam.core.pytree import evolve, pytree
from jaxam.core.status import Status
from jaxam.methods.closed_form import around
from jaxam.methods.primal_dual.method import PrimalDual
from jaxam.pricing.job import Job
from jaxam.pricing.result import Result
from jaxam.stopping.european import european_today, has_exact_european
from jaxam.stopping.rule import Rule

# The interval allows for this many times the extrapolated gap between Bermudan and American.
_TIME_STEP_ALLOWANCE = 2.0
_BOUNDS_STREAM = 2**30


@pytree
class Outcome:
    """One job's answer, with exercise today weighed in."""

    value: Array
    stderr: Array
    interval: Array | None
    code: Array
    exercised: Array
    rule: Rule | None


@functools.partial(jax.jit, static_argnames=("bounds", "keep_rule"))
def _solve(job: Job, bounds: bool, keep_rule: bool) -> Outcome:
    def run(job: Job) -> Outcome:
        problem, method = job.problem(), job.method
        solution = method.solve(problem, job.key)
        value, interval = solution.value, solution.interval
        if bounds:
            key = jax.random.fold_in(job.key, _BOUNDS_STREAM)
            interval = PrimalDual().bound(problem, key, solution.rule).interval
        if method.prefers_formula and job.model.brownian and has_exact_european(problem):
            twin = european_today(problem, job.key)  # holding to maturity is a rule too
            assert interval is not None
            value, interval = jnp.maximum(value, twin), jnp.maximum(interval, around(twin))

        now = problem.cash_now()
        exercised = (now >= value) & (now > solution.rule.floor)
        valid = job.model.valid() & job.option.valid() & method.valid()
        code = jnp.where(jnp.isfinite(value + solution.stderr), solution.code, status.NOT_FINITE)
        return Outcome(
            value=jnp.where(now > value, now, value),
            stderr=jnp.where(exercised, 0.0, solution.stderr),
            interval=None if interval is None else jnp.maximum(interval, now),
            code=jnp.where(valid, code, status.INVALID_INPUT).astype(jnp.int32),
            exercised=exercised,
            rule=solution.rule if keep_rule else None,
        )

    return job.team.run(run, job)


def solve(job: Job, bounds: bool = False, keep_rule: bool = False) -> Outcome:
    """The rule is kept if asked for, or if derivatives would need it."""
    keep_rule = keep_rule or not job.method.is_smooth(job.continuous)
    return _solve(job, bounds and not job.method.bounded, keep_rule)


def combine(job: Job, weights: list[float], outcomes: list[Outcome]) -> Result:
    bare = [evolve(outcome, rule=None) for outcome in outcomes]
    allowance = _TIME_STEP_ALLOWANCE * job.remainder() if len(bare) > 1 else 0.0
    return _combine(bare, tuple(weights), allowance, job.option.payoff.path_dependent)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _combine(
    outcomes: list[Outcome], weights: tuple[float, ...], allowance: float, path_dependent: bool
) -> Result:
    fine, coarse = outcomes[0], outcomes[-1]
    value, stderr, interval = fine.value, fine.stderr, fine.interval
    if len(outcomes) > 1:
        value = weights[0] * fine.value + weights[1] * coarse.value
        stderr = jnp.hypot(weights[0] * fine.stderr, weights[1] * coarse.stderr)
    if interval is not None and coarse.interval is not None and len(outcomes) > 1:
        least, most = allowance * (interval - coarse.interval[::-1])
        # A Bermudan is a true lower bound, unless more dates also change the payoff's fixings.
        below = jnp.minimum(least, 0.0) if path_dependent else jnp.zeros(())
        interval = interval + jnp.stack([below, jnp.maximum(most, 0.0)])
    if len(outcomes) > 1 and not path_dependent:
        value = jnp.maximum(value, fine.value)

    code = jnp.maximum(fine.code, coarse.code)

    def masked(x: Array) -> Array:
        # A product, so that the derivative of a void price is void too.
        return x * jnp.where(code >= status.NOT_FINITE, jnp.nan, 1.0)

    lower, upper = (None, None) if interval is None else masked(interval)
    return Result(masked(value), masked(stderr), lower, upper, Status(code))
