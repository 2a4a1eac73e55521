"""Berridge and Schumacher (2007): Figures 3.1 and 5.1 to 5.3, and Tables 5.1 to 5.3."""

import functools

import cases
import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from study import clocked, interval, main, with_error

import jaxam
from jaxam import plots
from jaxam.methods.irregular_grid.roots import decompose, grid_points

# (value, standard error) of the normal grid, for the Bermudan and the American.
PAPER = {
    "mean": ((1.246, 0.004), (1.257, 0.004)),
    "geomean": ((1.350, 0.004), (1.360, 0.004)),
    "max": ((0.276, 0.008), (0.295, 0.009)),
    "min": ((5.847, 0.009), (5.862, 0.009)),
}
BERMUDAN, AMERICAN = jaxam.Bermudan(1.0, 10), jaxam.American(1.0, steps=10)


def _transition(points, span):
    """Equation 3.2 on a grid of variance 1.5, over `span`."""
    gaps = ((points[:, :, None] - points[:, None]) ** 2).sum(0)
    weights = np.exp((points**2).sum(0)[None] / 3 - gaps / (2 * span))
    return weights / weights.sum(1, keepdims=True)


def root_or_short_step(study):
    """Figure 3.1: a short step's own matrix distorts the value, and the root does not."""
    points = np.sort(1.5**0.5 * np.random.default_rng(0).normal(size=(1, 100)))
    spots, axes = np.exp(0.2 * points[0]), study.axes()
    root = np.asarray(decompose(points, 1.5).power(0.01))
    for label, matrix in (("One short step", _transition(points, 0.01)), ("The root", root)):
        value = np.maximum(1 - spots * np.exp(0.04), 0)
        for time in np.arange(99, -1, -1) / 100:
            value = np.maximum(np.exp(-0.0006) * matrix @ value, 1 - spots * np.exp(0.04 * time))
        axes.plot(np.log(spots), value, ".", label=label)
    option = jaxam.Option(jaxam.Put(1.0), jaxam.Bermudan(1.0, 100, exercise_now=True))
    lattice = jaxam.Lattice(study.pick(2500, 400))
    exact = jax.vmap(lambda s: jaxam.price(jaxam.BlackScholes(s, 0.2, 0.06), option, lattice).value)
    axes.plot(np.log(spots), exact(spots), "k", linewidth=0.8, label="Lattice")
    axes.set(xlabel="Log spot", ylabel="American put", xlim=(-0.3, 0.4), ylim=(-0.01, 0.27))
    axes.legend()
    study.save("bs_figure_3_1", axes)


def convergence(study):
    """Figures 5.1 to 5.3 for the geometric put: points, alpha and theta, with no control."""
    sizes, thetas = study.pick(((125, 250, 1000), (0.0, 0.5, 1.0)), ((64,), (0.0,)))
    panels, rows = np.ravel(study.axes(len(thetas))), []
    for theta, axes in zip(thetas, panels, strict=True):
        contract = cases.five_asset_put("geomean", AMERICAN if theta else BERMUDAN)
        results = {}
        for alpha in (1.0, 1.5, 2.0):
            methods = [jaxam.IrregularGrid(n, study.pick(8, 2), alpha, theta, False) for n in sizes]
            results[f"alpha {alpha:g}"] = series = [jaxam.price(*contract, m) for m in methods]
            rows.append([theta, alpha, *(with_error(r.value, r.stderr, 3) for r in series)])
        plots.convergence(sizes, results, 1.3626 if theta else 1.3421, axes)
        axes.set(title=f"theta {theta:g}", xlabel="Points")
    study.table("bs_figures_5", ["theta", "alpha", *(f"{n} points" for n in sizes)], rows)
    study.save("bs_figures_5", panels)


def tables(study):
    """Tables 5.1 and 5.2: 50 grids of 1,000 points, with no control."""
    method, rows = jaxam.IrregularGrid(*study.pick((1000, 50), (64, 2)), control=False), []
    for on in study.pick(PAPER, ["geomean"]):
        for exercise, (value, error) in zip((BERMUDAN, AMERICAN), PAPER[on], strict=True):
            result = jaxam.price(*cases.five_asset_put(on, exercise), method)
            distance = (result.value - value) / np.hypot(result.stderr, error)
            ours = with_error(result.value, result.stderr, 3)
            rows.append(
                [on, type(exercise).__name__, with_error(value, error, 3), ours, f"{distance:+.1f}"]
            )
    truths = [cases.five_asset_put(on, BERMUDAN) for on in study.pick(PAPER, [])]
    bounds = [interval(t.result, 3) for t in jaxam.price_book(truths).trades] or [""]
    rows = [[*row, "" if n % 2 else bounds[n // 2]] for n, row in enumerate(rows)]
    header = ["put on", "exercise", "paper", "ours", "combined errors apart", "PrimalDual"]
    study.table("bs_tables_5_1_and_5_2", header, rows)


def hedging(study):
    """The last column of Table 5.2, by the default method's policy, and pictures of that policy."""
    contract = cases.five_asset_put("geomean", jaxam.Bermudan(1.0, 50, exercise_now=True))
    if study.quick:
        contract = cases.greek_cases()["put-1"][:2]
    policy = jaxam.fit(*contract, study.pick(None, jaxam.Lattice(400)))
    hedges = {
        f"{steps} steps": jaxam.hedge(policy, steps=steps, paths=study.pick(2048, 64))
        for steps in study.pick((12, 50, 200), (12,))
    }
    rows = [
        [name, with_error(h.cost, h.cost_stderr, 3), f"{h.pnl.std():.3f}"]
        for name, h in hedges.items()
    ]
    study.table("bs_hedging", ["rebalancing", "cost", "deviation of profit and loss"], rows)
    panels = study.axes(3)
    plots.hedging_error(hedges, panels[0])
    for name, axes in zip(
        study.pick(("put-1", "max-call-2"), ("put-1",)), panels[1:], strict=False
    ):
        plots.exercise_region(
            jaxam.fit(*cases.greek_cases()[name][:2], jaxam.Lattice(400)), axes=axes
        )
    study.save("bs_hedging", panels)


def roots(study):
    """Table 5.3 and Remark 3.1: the root's time, and what dropping its small entries does."""
    rows = []
    for size in study.pick((500, 1000), (64,)):
        points = np.asarray(grid_points(jax.random.key(0), 5, size, 1, 1.5)[0], float)
        ours = min(clocked(functools.partial(decompose, points, 1.5))[1] for _ in range(2))
        run = functools.partial(scipy.linalg.fractional_matrix_power, _transition(points, 1.0), 0.1)
        dense, theirs = clocked(run)
        dense = np.ascontiguousarray(dense.real)
        kept = np.where(abs(dense) < 5e-4, 0.0, dense)
        sparse = scipy.sparse.csr_array(kept / kept.sum(1, keepdims=True))
        cash = np.maximum(40 - 40 * np.exp(0.04 + 0.2 * 0.08**0.5 * points.sum(0)), 0)
        batch = np.repeat(cash[:, None], 256, axis=1)
        (exact, fast), (rough, slow) = (
            clocked(functools.partial(functools.reduce, lambda v, m: m @ v, [matrix] * 10, batch))
            for matrix in (dense, sparse)
        )
        change = f"{rough[0, 0] / exact[0, 0] - 1:+.1%}"
        rows.append(
            [
                size,
                f"{ours / theirs:.2f}",
                f"{sparse.nnz / size**2:.2f}",
                f"{slow / fast:.1f}",
                change,
            ]
        )
    header = [
        "points",
        "root's time / SciPy's",
        "share kept",
        "sparse time / dense",
        "price change",
    ]
    study.table("bs_table_5_3", header, rows)


if __name__ == "__main__":
    main(__doc__, root_or_short_step, convergence, tables, hedging, roots)
