"""The estimators behind `greeks`. Each gives means and standard errors, by the Greek's name."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxam.core.arrays import dot, safe_divide
from jaxam.core.pytree import evolve
from jaxam.models.correlation import smallest_eigenvalue
from jaxam.pricing.derivatives import LIKELIHOOD, OWN, rule_normals, sampler
from jaxam.pricing.job import Job
from jaxam.pricing.solve import Outcome
from jaxam.stopping import follow
from jaxam.stopping.problem import Problem
from jaxam.stopping.solution import standard_error

Named = dict[str, Array]
Estimates = tuple[Named, Named]
# How many asset axes each Greek has.
RANKS = {"delta": 1, "gamma": 2, "vega": 1, "rho": 0, "dividend": 1, "corr": 2, "theta": 0}
# Bumps revalue many times, so each follows the rule on a share of the usual paths.
_BUMP_SHARE = 1 / 2
_REFIT_STREAM = 2**30 + 16


def _no_shifts(names: tuple[str, ...], assets: int) -> Named:
    return {name: jnp.zeros((assets,) * RANKS[name]) for name in names if name != "gamma"}


def _shifted(job: Job, shifts: Named) -> Problem:
    return evolve(job, model=job.model.shifted(shifts)).problem(shifts.get("theta", 0.0))


def _differentiate(value: Callable[[Named], Array], names: tuple[str, ...], assets: int) -> Named:
    """Plain autodiff, for a value that is twice differentiable."""
    found = jax.grad(value)(_no_shifts(names, assets))
    if "gamma" in names:
        found["gamma"] = jax.hessian(lambda move: value({"delta": move}))(jnp.zeros(assets))
    return found


def _over_rules(
    job: Job, outcome: Outcome, route: str, estimate: Callable[..., Estimates]
) -> Estimates:
    """Share the paths between independently fitted rules, as a rule's error moves the Greeks."""
    count, first = job.method.rules_for_greeks, outcome.rule
    if count == 1 or route == OWN or first is None:
        return estimate(job, outcome, 1.0)

    def one(number: Array) -> Estimates:
        key = jax.random.fold_in(job.key, _REFIT_STREAM + number)
        rule = jax.lax.cond(
            number == 0, lambda: first, lambda: job.method.refit(first.problem, key)
        )
        return estimate(evolve(job, key=key), evolve(outcome, rule=rule), 1 / count)

    means, errors = jax.lax.map(one, jnp.arange(count))

    def error(name: str) -> Array:
        sampling = jnp.sum(errors[name] ** 2, axis=0) / count**2
        # So few rules differ by chance too. Their own part is what lies beyond the variance that
        # sampling gives on average, plus one deviation of it.
        by_chance = sampling * (1 + (2 / (count - 1)) ** 0.5)
        return jnp.sqrt(sampling + jnp.maximum(standard_error(means[name]) ** 2 - by_chance, 0.0))

    return {name: means[name].mean(0) for name in means}, {name: error(name) for name in means}


def _estimator(holding: Callable[..., Estimates]) -> Any:
    """Compile an estimator for holding on. Where exercise today wins, it gives the payoff's."""

    @functools.partial(jax.jit, static_argnums=(2, 3))
    def estimate(job: Job, outcome: Outcome, names: tuple[str, ...], route: str, *rest: Any) -> Any:
        def run(job: Job, outcome: Outcome, *rest: Any) -> Estimates:
            def one_rule(job: Job, outcome: Outcome, share: float) -> Estimates:
                return holding(job, outcome, names, route, share, *rest)

            def exercising() -> Estimates:
                exact = _differentiate(
                    lambda s: _shifted(job, s).cash_now(), names, job.model.assets
                )
                return exact, jax.tree.map(jnp.zeros_like, exact)

            return jax.lax.cond(
                outcome.exercised, exercising, lambda: _over_rules(job, outcome, route, one_rule)
            )

        return job.team.run(run, job, outcome, *rest)

    return estimate


@_estimator
def by_derivative(
    job: Job, outcome: Outcome, names: tuple[str, ...], route: str, share: float
) -> Estimates:
    """All first-order Greeks in one reverse pass per sample, and gamma from the same paths."""
    assets = job.model.assets
    samples = sampler(job, outcome, route, share)
    if route == OWN:
        return samples.average(
            lambda i: _differentiate(lambda s: samples.value(_shifted(job, s), i), names, assets)
        )
    rule, (draw, _) = outcome.rule, rule_normals(job, outcome, share)
    assert rule is not None

    def sample(index: Array) -> Named:
        normals = draw(index)
        paths = normals.shape[-1]

        def mean(shifts: Named, tilt: Array) -> tuple[Array, Array]:
            problem = _shifted(job, shifts)
            if route == LIKELIHOOD:
                earned = follow.likelihood(problem, rule, normals)
            else:
                earned = follow.pathwise(problem, rule, normals, tilt)
            return earned.mean(), earned

        (found, slopes), earned = jax.grad(mean, (0, 1), has_aux=True)(
            _no_shifts(names, assets), jnp.zeros((assets, paths))
        )
        if "gamma" in names:
            weights = follow.first_step_weights(rule.problem, normals)
            if route == LIKELIHOOD:
                slopes = weights * (earned - earned.mean())[None] / paths
            # Pathwise slopes have no curvature of their own; the weight differentiates them again.
            first = slopes.sum(1)
            second = dot(slopes - first[:, None] / paths, weights.T)
            spots = jnp.outer(job.model.spot, job.model.spot)
            found["gamma"] = ((second + second.T) / 2 - jnp.diag(first)) / spots
        return found

    return samples.average(sample)


@_estimator
def by_own_weights(
    job: Job, outcome: Outcome, names: tuple[str, ...], route: str, share: float
) -> Estimates:
    assert outcome.rule is not None
    delta, stderr = job.method.weighted_delta(outcome.rule, job.key)
    return {"delta": delta}, {"delta": stderr}


def bump_sizes(job: Job) -> Named:
    """Half the width of each central difference."""
    model, first_date = job.model, job.problem().times[1]
    return {
        "delta": 0.01 * model.spot,
        "vega": jnp.full(model.assets, 0.005),
        "rho": jnp.asarray(0.002, float),
        "dividend": jnp.full(model.assets, 0.002),
        "corr": jnp.minimum(0.02, smallest_eigenvalue(model.corr, model.assets) / 2),
        "theta": first_date / 4,
    }


def revaluations(names: tuple[str, ...], assets: int, smooth: bool) -> int:
    pairs = assets * (assets - 1) // 2
    each = {"gamma": 3 * assets if smooth else 2 * (pairs + assets), "corr": pairs}
    return 2 * sum(each.get(name, assets ** RANKS[name]) for name in names)


@_estimator
def by_bump(
    job: Job, outcome: Outcome, names: tuple[str, ...], route: str, share: float, scale: Array
) -> Estimates:
    """Central differences with common random numbers, `scale` times the usual size."""
    assets = job.model.assets
    samples = sampler(job, outcome, route, share * _BUMP_SHARE)
    sizes = {name: scale * size for name, size in bump_sizes(job).items()}
    smooth = job.method.is_smooth(job.continuous) if route == OWN else job.continuous
    zeros = _no_shifts(names, assets)
    rows, columns = jnp.triu_indices(assets, 1)

    def sample(index: Array) -> Named:
        def value(shifts: Named) -> Array:
            return samples.value(_shifted(job, shifts), index)

        # One row per bumped entry, so that a single loop revalues them all.
        counts = {name: len(rows) if name == "corr" else x.size for name, x in zeros.items()}
        starts = {name: sum(list(counts.values())[:i]) for i, name in enumerate(counts)}

        def shifts_at(row: Array, sign: Array) -> Named:
            shifts = {}
            for name, zero in zeros.items():
                hit = sign * (jnp.arange(counts[name]) == row - starts[name]).astype(float)
                unit = (
                    zero.at[rows, columns].set(hit) if name == "corr" else hit.reshape(zero.shape)
                )
                shifts[name] = unit * sizes[name]
            return shifts

        found = {}
        if zeros:
            changes = _central(lambda row, sign: value(shifts_at(row, sign)), sum(counts.values()))
        for name, zero in zeros.items():
            change = changes[starts[name] : starts[name] + counts[name]]
            if name == "corr":
                change = zero.at[rows, columns].set(change).at[columns, rows].set(change)
            found[name] = safe_divide(change.reshape(zero.shape), sizes[name])
        if "gamma" in names:
            found["gamma"] = _bumped_gamma(lambda m: value({"delta": m}), sizes["delta"], smooth)
        return found

    return samples.average(sample)


def _central(fn: Callable[[Array, Array], Array], count: int) -> Array:
    """(fn(i, 1) - fn(i, -1)) / 2 for each i below `count`, with `fn` compiled once."""
    steps = jnp.arange(2 * count)
    values = jax.lax.map(lambda n: fn(n // 2, (1 - 2 * (n % 2)).astype(float)), steps)
    return (values[0::2] - values[1::2]) / 2


def _bumped_gamma(value: Callable[[Array], Array], sizes: Array, smooth: bool) -> Array:
    assets, moves = len(sizes), jnp.diag(sizes)
    if smooth:
        gamma = _central(lambda i, sign: jax.grad(value)(sign * moves[i]), assets) / sizes[:, None]
        return (gamma + gamma.T) / 2
    rows, columns = jnp.triu_indices(assets)
    changes = _central(
        lambda n, outer: _central(
            lambda _, inner: value(outer * moves[rows[n]] + inner * moves[columns[n]]), 1
        )[0],
        len(rows),
    )
    both = jnp.zeros_like(moves).at[rows, columns].set(changes).at[columns, rows].set(changes)
    return both / jnp.outer(sizes, sizes)
