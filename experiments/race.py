"""Error against time on the max-call, beside the peers. Run it with nothing else running."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cases
import numpy as np
import peers
from study import clocked, keys, main

import jaxam

GOAL = 0.002
PEERS = ("NumPy LSM", "StOpt", "QuantLib Monte Carlo", "QuantLib finite differences")
OURS = ("PrimalDual", "Lattice", "SSAP", "LSM", "IrregularGrid", "Malliavin")


class Entrant(NamedTuple):
    pricer: str
    setting: str
    run: Callable[[int], float]
    seeds: int


def _ours(assets, method, setting, seeds):
    contract, all_keys = cases.max_call(assets), keys(seeds)

    def run(seed):
        return float(jaxam.price(*contract, method, key=all_keys[seed]).value)

    run(0)  # compiles
    return Entrant(type(method).__name__, setting, run, seeds)


def _regressions(assets, paths, seeds):
    for name, pricer in (("NumPy LSM", peers.numpy_lsm), ("StOpt", peers.stopt)):
        yield Entrant(
            name, f"{paths:,} paths", functools.partial(pricer, assets, paths=paths), seeds
        )


def _entrants(assets, quick):
    # A tolerance that any interval meets stops the method at its fewest paths.
    yield _ours(assets, jaxam.PrimalDual(100.0, True), "quick, fewest paths", 2 if quick else 20)
    if quick:
        yield next(_regressions(assets, 2000, 2))  # StOpt comes only with the `bench` extra
        return
    yield _ours(assets, jaxam.PrimalDual(), "default", 4)
    for paths in (8000, 32_000, 128_000)[: 2 if assets == 50 else 3]:
        yield from _regressions(assets, paths, 20)
    # QuantLib's basis grows too fast for more than order 1 at 50 assets.
    order = {2: 4, 3: 3, 5: 3, 10: 2}.get(assets, 1)
    run = functools.partial(
        peers.quantlib_monte_carlo, assets, pairs=10_000, calibration=4000, order=order
    )
    yield Entrant("QuantLib Monte Carlo", f"10,000 pairs, order {order}", run, 2)
    if assets <= 3:
        for points in (15, 30) if assets == 3 else (25, 50):
            run = functools.partial(lambda n, _: peers.quantlib_differences(assets, n), points)
            yield Entrant("QuantLib finite differences", f"{points} points", run, 5)
        for steps in (25, 100):
            yield _ours(assets, jaxam.Lattice(steps), f"{steps} steps", 5)
    if assets == 5:
        for method in (jaxam.SSAP(), jaxam.LSM(), jaxam.IrregularGrid()):
            yield _ours(assets, method, "default", 4)
        yield _ours(assets, jaxam.Malliavin(2048), "2,048 paths", 4)


def _time_to_goal(points):
    """Along the log-log line between the (time, error) points. "<": the first is there already."""
    reached = [n for n, (_, error) in enumerate(points) if error <= GOAL]
    if not reached:
        return f"> {points[-1][0]:.2g}"
    if reached[0] == 0:
        return f"< {points[0][0]:.2g}"
    times, errors = np.log([points[reached[0]], points[reached[0] - 1]]).T
    return f"{np.exp(np.interp(np.log(GOAL), errors, times)):.2g}"


def _truth(assets):
    known = cases.greek_cases().get(f"max-call-{assets}")
    if known:
        return known[2]["value"]
    results = [jaxam.price(*cases.max_call(assets), key=key) for key in keys(8)[4:]]
    return np.mean([result.value for result in results])


def race(study):
    """Above 3 assets the truth is the mean of our default price over four other seeds."""
    unit, rows, lines = peers.unit_q(study.quick), [], {}
    for assets in study.pick((2, 3, 5, 10, 50), (2,)):
        truth, lines[assets] = _truth(assets), {}
        for pricer, setting, run, seeds in _entrants(assets, study.quick):
            values, seconds = np.array([clocked(functools.partial(run, s)) for s in range(seeds)]).T
            error, cost = np.sqrt(np.mean((values - truth) ** 2)), np.median(seconds) / unit
            figures = [f"{error:.3f}", f"{error / truth:.2%}", f"{cost:.2g}"]
            rows.append([assets, pricer, setting, seeds, *figures])
            lines[assets].setdefault(pricer, []).append((cost, error / truth))
    study.table("race", ["assets", "pricer", "setting", "seeds", "RMS error", "share", "Q"], rows)
    shown = (*OURS[:2], *PEERS)
    times = [
        [assets, *(_time_to_goal(found[name]) if name in found else "" for name in shown)]
        for assets, found in lines.items()
    ]
    study.table("race_to_goal", ["assets", *shown], times)
    _draw(study, {assets: found for assets, found in lines.items() if assets != 3})


def _draw(study, lines):
    panels, handles = np.ravel(study.axes(len(lines))), {}
    for axes, (assets, found) in zip(panels, lines.items(), strict=True):
        for pricer, points in found.items():
            style = f"C{(*OURS, *PEERS).index(pricer)}{'o-' if pricer in OURS else 's--'}"
            times, errors = np.transpose(points)
            (handles[pricer],) = axes.loglog(times, 100 * errors, style)
        axes.axhline(100 * GOAL, color="grey", linewidth=0.8)
        axes.set(title=f"Max-call on {assets} assets", xlim=(1e-4, 5), ylim=(0.001, 4))
        axes.set(xlabel="Warm time, Q", ylabel="RMS error, %")
    names = [name for name in (*OURS, *PEERS) if name in handles]
    labels = [f"jaxam {name}" if name in OURS else name for name in names]
    figure = panels[0].figure
    figure.legend([handles[name] for name in names], labels, loc="outside lower center", ncols=5)
    study.save("race", panels)


if __name__ == "__main__":
    main(__doc__, race)
