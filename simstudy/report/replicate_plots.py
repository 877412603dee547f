"""Plots of the replicates themselves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.ticker import LogLocator

from simstudy.analysis.measures import accumulate, measures, merge
from simstudy.analysis.moments import Z
from simstudy.engine.layout import LABELS
from simstudy.errors import InputError, unknown
from simstudy.report.ideals import guides
from simstudy.report.plotted import Where
from simstudy.report.style import GREY, Canvas, Plot, dashes, label_axes, look, shown
from simstudy.runner.stored import Series, StoredRun
from simstudy.study.measures import LATER_MEASURES, MEASURE_NAMES, POINT_MEASURES

MAX_PANELS, MAX_LINES = 6, 2000
COVERS, MISSES = "#9CCFEE", "#9E3A00"  # light and dark, which tells them apart in grey


def _panels(
    run: StoredRun, canvas: Canvas, where: Where, intervals: bool
) -> tuple[list[tuple[str, Series, dict[str, int]]], str]:
    """For each scenario and estimand, a heading and the cells by their label. Then a note on what is left out."""
    chosen, (scenarios, total) = run.choose(where), run.series(where, MAX_PANELS)

    def each() -> Iterator[tuple[str, Series, dict[str, int]]]:
        for scenario in scenarios:
            for estimand in chosen["estimand"]:
                rows: dict[str, int] = {}
                for row, cell in enumerate(scenario.cells):
                    wanted = all(getattr(cell, name) in chosen[name] for name in LABELS) and cell.estimand == estimand
                    if wanted and not cell.component and (cell.variance_estimator or not intervals):
                        estimator = (
                            f": {run.names.level('variance_estimator', cell.variance_estimator)}" if intervals else ""
                        )
                        rows.setdefault(run.names.level("method", cell.method) + estimator, row)
                if rows:
                    labels = scenario.levels | ({"estimand": estimand} if len(chosen["estimand"]) > 1 else {})
                    yield canvas.describe(run.names, labels, 0.27 if intervals else 0.3), scenario, rows

    if not (found := list(each())):
        raise InputError("no method here has a variance estimator" if intervals else "nothing matches these levels")
    return found[:MAX_PANELS], shown(min(len(found), MAX_PANELS), total * len(chosen["estimand"]), "panels")


def _as_rows(scenario: Series) -> pd.DataFrame:
    return pd.DataFrame([scenario.levels])


def errors(run: StoredRun, canvas: Canvas, where: Where = None) -> Plot:
    """The distribution of each method's errors."""
    parts, note = _panels(run, canvas, where, False)
    relative = not any((scenario.values[4] == 0).any() for _, scenario, _ in parts)
    methods = list(dict.fromkeys(label for *_, rows in parts for label in rows))
    title = f"Errors: the middle 99% as a histogram, the quartiles as a bar, and the mean as a dot{note}"
    with canvas.panels(title, len(parts), 0.9 + 0.38 * len(methods), sharey=True) as (figure, axes):
        for own, (heading, scenario, rows) in zip(axes, parts, strict=True):
            for label, row in rows.items():
                estimate, *_, truth = scenario.values[:, row]
                values, y = (estimate - truth) * (100 / truth if relative else 1), methods.index(label)
                if not (values := values[~np.isnan(values)]).size:
                    own.text(0.5, y, "all failed", transform=own.get_yaxis_transform(), ha="center", color=GREY)
                    continue
                low, first, third, high = np.quantile(values, [0.005, 0.25, 0.75, 0.995])
                if high - low > 1e-9 * max(abs(high), 1e-9):
                    counts, edges = np.histogram(values, int(np.clip(len(values) ** 0.45, 8, 60)), (low, high))
                    style = {"fill": True, "color": look(y)["color"], "alpha": 0.55}
                    own.stairs(y + 0.25 - 0.7 * counts / counts.max(), edges, baseline=y + 0.25, **style)
                own.plot([first, third], [y + 0.25] * 2, color="black", linewidth=2)
                own.plot(values.mean(), y + 0.25, "o", color="white", markeredgecolor="black", markersize=4)
            own.set_yticks(range(len(methods)), methods)
            own.set(title=heading, ylim=(len(methods) - 0.5, -0.6))
            own.axvline(0, color=GREY, linewidth=0.8, zorder=0)
        label_axes(axes, "Error, % of the true value" if relative else "Error")
    return figure


def zip_plot(run: StoredRun, canvas: Canvas, where: Where = None) -> Plot:
    """Intervals ranked by how far they are from the truth (Morris, White and Crowther, 2019)."""
    parts, _ = _panels(run, canvas, where, True)
    cells = [(heading, own, label, row) for heading, own, rows in parts for label, row in rows.items()]
    each = len(parts[0][2])
    across = 4 if each % 4 == 0 else 3
    cells = cells[: min(max(9 // each, 1) * each, 18)]
    total = len(run.select(run.summary, where).query("measure == 'coverage'"))
    title = f"Intervals less the true value, ranked by their distance from it{shown(len(cells), total, 'panels')}"
    if cells[0][1].values.shape[2] > MAX_LINES:
        title += f". {MAX_LINES:,} evenly spaced ranks are drawn."
    with canvas.panels(title, len(cells), 2.6, across, sharey=True) as (figure, axes):
        for own, (heading, scenario, label, row) in zip(axes, cells, strict=True):
            lower, upper, truth = scenario.values[2:, row]
            lower, upper = (limit[~np.isnan(lower + truth)] for limit in (lower - truth, upper - truth))
            misses, distance = (lower > 0) | (upper < 0), np.abs(lower + upper) / np.maximum(upper - lower, 1e-300)
            # Ranks are positions in a sort, so tied replicates each keep a line.
            order, count = np.argsort(np.where(misses, np.maximum(distance, 1.000001), distance)), len(lower)
            ranks = np.unique(np.linspace(0, count - 1, min(count, MAX_LINES)).round().astype(int))
            y, drawn = 100 * (ranks + 0.5) / max(count, 1), order[ranks]
            segments = np.stack([np.c_[lower[drawn], y], np.c_[upper[drawn], y]], axis=1)
            colours, width = np.where(misses[drawn], MISSES, COVERS), np.clip(90 / max(len(y), 1), 0.2, 1.5)
            own.add_collection(LineCollection(list(segments), colors=colours.tolist(), linewidths=width))
            own.axvline(0, color="black", linewidth=0.8)
            for level in guides(run, "coverage", _as_rows(scenario)):
                own.axhline(level, color="black", linewidth=0.8, linestyle="--")
            covered = f"{1 - misses.mean():.1%} cover" if count else "all failed"
            own.set(title=f"{heading}\n{label}\n{covered}".strip(), ylim=(0, 100))
            own.autoscale(axis="x")
            own.locator_params("x", nbins=4)
        label_axes(axes, "Interval less the true value", "Centile")
        looks = [{"color": COVERS}, {"color": MISSES}, {"color": "black", "linestyle": "--"}]
        canvas.legend(figure, ["covers", "misses", "nominal level"], looks)
    return figure


def convergence(run: StoredRun, canvas: Canvas, measure: str = "rb", where: Where = None) -> Plot:
    """A measure as the first population's replicates accumulate."""
    if measure not in MEASURE_NAMES:
        raise unknown("measure", measure, MEASURE_NAMES)
    if measure in LATER_MEASURES:
        raise InputError(f"there is no convergence plot of {measure}", 'Plot it with the kind "measures".')
    parts, note = _panels(run, canvas, where, measure not in POINT_MEASURES)
    series = list(dict.fromkeys(label for *_, rows in parts for label in rows))
    title = f"{MEASURE_NAMES[measure]} as replicates accumulate, with 95% Monte Carlo bands{note}"
    with canvas.panels(title, len(parts), 3.0 if len(parts) < 3 else 2.3) as (figure, axes):
        for own, (heading, scenario, rows) in zip(axes, parts, strict=True):
            count, sums, path = scenario.first_population, None, []
            stops = np.unique(np.geomspace(max(min(20, count // 2), count // 1000, 1), count, 40).round().astype(int))
            for start, stop in zip([0, *stops], stops, strict=False):
                sums = merge(sums, accumulate(scenario.values[:, :, start:stop], scenario.references))
                measured = measures(sums, None, np.array(scenario.against_mse))[measure]
                path.append((measured.value, measured.error))
            for label, row in rows.items():
                (values, error), number = np.array(path)[:, :, row].T, series.index(label)
                colour = look(number)["color"]
                own.plot(stops, values, color=colour, linestyle=dashes(number), linewidth=1)
                own.fill_between(stops, values - Z * error, values + Z * error, color=colour, alpha=0.15, linewidth=0)
            own.set(title=heading, xlim=(stops[0] / 1.1, stops[-1] * 1.1))
            own.set_xscale("log")
            own.xaxis.set_major_formatter("{x:,.0f}")
            own.xaxis.set_major_locator(LogLocator(subs=(1,) if stops[-1] > 50 * stops[0] else (1, 2, 5)))
            own.xaxis.set_minor_formatter("")
            for value in guides(run, measure, _as_rows(scenario)):
                own.axhline(value, color=GREY, linewidth=0.8, zorder=1)
        label_axes(axes, "Replicates", MEASURE_NAMES[measure])
        canvas.legend(figure, series, [look(n) | {"linestyle": dashes(n), "marker": ""} for n in range(len(series))])
    return figure
