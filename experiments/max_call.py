"""Becker, Cheridito and Jentzen's max-calls beside our intervals."""

import functools
import resource

import cases
import peers
from study import clocked, interval, main

import jaxam


def _compare(study, name, wanted, method):
    rows, widths, unit = [], [], peers.unit_q(study.quick)
    for (assets, spot, vols), (low, high) in cases.published_max_calls().items():
        if wanted(assets, spot, vols):
            run = functools.partial(jaxam.price, *cases.max_call(assets, spot, vols), method)
            result, seconds = clocked(run)
            overlap = "yes" if result.lower <= high and low <= result.upper else "NO"
            published = f"[{low:.3f}, {high:.3f}]"
            cost = f"{seconds / unit:.2g}"
            rows.append([vols, assets, spot, interval(result, 3), published, overlap, cost])
            widths.append((high - low, float(result.upper - result.lower)))
    study.table(name, ["vols", "assets", "spot", "ours", "published", "overlap", "Q"], rows)
    # Linux counts in kilobytes.
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
    axes = study.axes()
    axes.loglog(*zip(*widths, strict=True), "o", label="A contract")
    axes.axline((0.1, 0.1), (1, 1), color="grey", linewidth=0.8, label="Equal widths")
    axes.set(xlabel="Published interval's width", ylabel="Our interval's width")
    axes.legend()
    study.save(name, axes)


def headline(study):
    """The default method at spot 100. Each time here includes compiling."""
    chosen = study.pick([(500, "equal"), (5, "spread"), (50, "spread")], [(5, "equal")])
    method = study.pick(None, jaxam.PrimalDual(quick=True))
    _compare(study, "max_call_headline", lambda d, s, v: s == 100 and (d, v) in chosen, method)


def every_row(study):
    """The quick setting: every row up to 100 assets, and spot 100 with equal vols above."""

    def wanted(assets, spot, vols):
        return assets == 5 if study.quick else assets <= 100 or (spot, vols) == (100, "equal")

    _compare(study, "max_call", wanted, jaxam.PrimalDual(quick=True))


if __name__ == "__main__":
    main(__doc__, headline, every_row)
