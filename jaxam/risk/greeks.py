"""Every Greek, with its standard error and the estimator that gave it."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxam.contracts.option import Option
from jaxam.core import checks, status
from jaxam.core.checks import InputError
from jaxam.core.pytree import pytree, static
from jaxam.core.status import Status
from jaxam.methods.method import Method
from jaxam.models.model import Model
from jaxam.pricing.derivatives import HEDGED, LIKELIHOOD, OWN, PATHWISE
from jaxam.pricing.job import Job, make_job
from jaxam.pricing.price import solve_ladder
from jaxam.pricing.result import Result
from jaxam.risk import estimators
from jaxam.risk.estimators import RANKS, Named

ESTIMATORS = ("auto", "autodiff", "malliavin", "bump")
_MOST_REVALUATIONS = 2000


@pytree
class Sensitivities:
    """Per unit of each input and per year. A field that was not computed is None.

    `corr[i, j]` moves both mirrored entries. `theta` moves today and leaves the dates in place.
    `vega`, `rho` and `dividend` shift a whole `Curve` in parallel.
    """

    value: Array
    delta: Array | None
    gamma: Array | None
    vega: Array | None
    rho: Array | None
    dividend: Array | None
    corr: Array | None
    theta: Array | None


@pytree
class Greeks(Sensitivities):
    """The `Sensitivities`, their `stderr` in the same fields, and the estimator of each."""

    stderr: Sensitivities
    status: Status
    _estimators: tuple[tuple[str, str], ...] = static()

    @property
    def estimators(self) -> dict[str, str]:
        return dict(self._estimators)


class _Plan(NamedTuple):
    label: str
    estimate: Any
    route: str


def greeks(
    model: Model,
    option: Option,
    method: Method | None = None,
    *,
    key: Array | None = None,
    estimator: str = "auto",
    which: Iterable[str] | str | None = None,
    devices: Sequence[Any] | None = None,
) -> Greeks:
    """The price and its Greeks, each with a standard error.

    `which` picks from "delta", "gamma", "vega", "rho", "dividend", "corr" and "theta". `estimator`
    is "autodiff", "malliavin", "bump", or "auto" for a sound choice for each Greek. One that is
    invalid for the payoff or the model is refused.

    >>> model = jaxam.BlackScholes(spot=[100.0, 100.0], vol=0.2, rate=0.0)
    >>> option = jaxam.Option(jaxam.Call(0.0, weights=[1, -1]), jaxam.European(1.0))
    >>> found = jaxam.greeks(model, option, which=["delta"])
    >>> print(f"{found.delta[0]:.4f} {found.delta[1]:.4f}", found.estimators)
    0.5562 -0.4438 {'delta': 'autodiff'}
    """
    job = make_job(model, option, method, key, devices)
    return priced_greeks(job, plan(job, model, option, estimator, which))[1]


def plan(job: Job, model: Model, option: Option, estimator: str, which: Any) -> dict[str, _Plan]:
    """How to estimate each Greek. `model` and `option` are the caller's, with any known numbers."""
    checks.choice("estimator", estimator, ESTIMATORS)
    names = list(RANKS) if which is None else [which] if isinstance(which, str) else list(which)
    for name in names:
        checks.choice("which", name, ("value", *RANKS))
    if model.singular and "corr" in names:
        if which is not None:
            raise InputError("which", "this correlation cannot move both ways; leave out 'corr'")
        names.remove("corr")
    expired = not checks.is_traced(option.exercise) and option.exercise.expiry == 0
    density = model.has_density() and not expired
    plans = {name: _choose(job, name, estimator, density) for name in RANKS if name in names}

    bumped = tuple(name for name, chosen in plans.items() if chosen.estimate is estimators.by_bump)
    count = estimators.revaluations(bumped, model.assets, job.continuous)
    if count > _MOST_REVALUATIONS:
        raise InputError(
            "which",
            f"bumping {', '.join(bumped)} takes {count:,} revaluations, past the limit of "
            f"{_MOST_REVALUATIONS:,}; pick fewer Greeks",
        )
    return plans


def _sharp(job: Job) -> bool:
    """Whether a random variance can make the exercise boundary sharp, on few enough assets to bump.

    A rule's error there biases a pathwise derivative to first order, and a bump only to second.
    """
    model = job.model
    return job.option.exercise.early and model.assets < model.factors and model.assets <= 3


def _choose(job: Job, name: str, estimator: str, density: bool) -> _Plan:
    method, derive = job.method, estimators.by_derivative
    own = method.is_smooth(job.continuous)
    smooth = own or job.continuous
    if estimator == "autodiff" and not smooth:
        raise InputError(
            "estimator",
            "this payoff can jump, which a pathwise derivative does not see; use 'auto', "
            "'malliavin' or 'bump', or set continuous=True on a Payoff that has no jump",
        )
    if estimator == "malliavin" and not density:
        raise InputError(
            "estimator",
            "Malliavin weights need a lognormal density: BlackScholes with vols and maturity "
            "above 0 and no perfect correlation; use 'auto'",
        )
    own_weights = name == "delta" and estimator in method.weights_for
    if own_weights and density and job.model.brownian and not job.option.payoff.path_dependent:
        return _Plan("malliavin", estimators.by_own_weights, OWN)
    better_bumped = estimator == "auto" and not own and name in ("delta", "vega") and _sharp(job)
    if estimator == "bump" or better_bumped or not (smooth or density):
        # Second differences of a method's own estimate would mostly measure its grid or buckets.
        direct = method.is_analytic if name == "gamma" else method.own_samples > 0
        return _Plan("bump", estimators.by_bump, OWN if direct else HEDGED)
    if estimator == "malliavin" or not smooth:
        return _Plan("malliavin", derive, LIKELIHOOD)
    if name != "gamma" or method.is_analytic:
        return _Plan("autodiff", derive, OWN if own else PATHWISE)
    if density:
        return _Plan("autodiff+malliavin", derive, PATHWISE)
    return _Plan("autodiff+bump", estimators.by_bump, HEDGED)


def priced_greeks(
    job: Job, plans: dict[str, _Plan], bounds: bool = False, bump_scale: float = 1.0
) -> tuple[Result, Greeks]:
    job = job.undifferentiable("greeks has no derivative; apply jax.grad to price instead")
    result, rungs = solve_ladder(job, bounds, keep_rule=True)
    passes: dict[tuple[Any, str], tuple[str, ...]] = {}
    for name, chosen in plans.items():
        passes[chosen[1:]] = (*passes.get(chosen[1:], ()), name)

    parts: list[Any] = []
    for weight, rung, outcome in rungs[: len(job.ladder())]:
        for (estimate, route), names in passes.items():
            rest = (bump_scale,) if estimate is estimators.by_bump else ()
            parts.append((weight, *estimate(rung, outcome, names, route, *rest)))
    means, errors, code = _add_up(parts, result.status.code)
    blank = dict.fromkeys(RANKS)
    labels = tuple((name, chosen.label) for name, chosen in plans.items())
    stderr = Sensitivities(result.stderr, **blank | errors)
    found = Greeks(
        result.value, **blank | means, stderr=stderr, status=Status(code), _estimators=labels
    )
    return result, found


@jax.jit
def _add_up(parts: list[tuple[float, Named, Named]], code: Array) -> tuple[Named, Named, Array]:
    """Weigh the rungs of an American together, and flag what is not finite."""
    means: Named = {}
    errors: Named = {}
    void = jnp.where(code >= status.NOT_FINITE, jnp.nan, 0.0)
    for weight, found, error in parts:
        for name in found:
            means[name] = means.get(name, void) + weight * found[name]
            errors[name] = jnp.hypot(errors.get(name, void), weight * error[name])
    for mean in means.values():
        code = jnp.where(jnp.isfinite(mean).all(), code, jnp.maximum(code, status.NOT_FINITE))
    return means, errors, code
