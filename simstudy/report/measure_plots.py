"""Plots of a summary, and of published cells."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from simstudy.analysis.moments import Z
from simstudy.errors import InputError
from simstudy.report.facets import sweep
from simstudy.report.ideals import guides
from simstudy.report.plotted import SERIES, Plotted, Where, groups
from simstudy.report.style import GREY, Canvas, Plot, dashes, draw_guides, label_axes, look, shown
from simstudy.runner.stored import StoredRun

MAX_POINTS, MAX_PANELS = 120, 12


def measures(
    run: StoredRun,
    canvas: Canvas,
    measure: str = "rb",
    where: Where = None,
    rows: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
) -> Plot:
    """A measure for each method and scenario, with 95% Monte Carlo intervals. Several factors make it a facet grid."""
    data, names = Plotted.of(run, measure, where), run.names
    factors, series, parts = data.factors, data.series, groups(data.rows, ["estimand"])
    if len(factors) > 1 or rows or columns:
        return sweep(run, canvas, measure, None, where, rows, columns)
    scenarios = data.combinations(factors)
    kept = scenarios[: max(MAX_POINTS // len(series), 1)]
    title = f"{data.heading}, with 95% Monte Carlo intervals{shown(len(kept), len(scenarios), 'scenarios')}"
    title += shown(MAX_PANELS, len(parts), "estimands")
    height = 0.6 + (len(kept) * (0.11 * len(series) + 0.14) if factors else 0.25 * len(series))
    labels = [names.level(*pair) for levels in kept for pair in levels.items()] or series
    with canvas.panels(title, min(len(parts), MAX_PANELS), height, sharey=True) as (figure, axes):
        for own, (levels, part) in zip(axes, parts, strict=False):
            for name, points in part.groupby(SERIES, sort=False):
                number = series.index(name)
                y = np.array(data.positions(points, factors) if factors else [number], float)
                x = points["value"].where(y < len(labels))
                y += bool(factors) * 0.75 * (number - (len(series) - 1) / 2) / len(series)
                own.errorbar(x, y, xerr=Z * points["mcse"].fillna(0), linestyle="", linewidth=1, **look(number))
            own.set_yticks(range(len(labels)), labels)
            own.set(title=canvas.describe(names, levels, 0.36), ylim=(len(labels) - 0.5, -0.5))
            for band in range(1, len(labels), 2):
                own.axhspan(band - 0.5, band + 0.5, color="#f3f3f3", zorder=0, linewidth=0)
            own.grid(axis="x")
            draw_guides(own, guides(run, measure, part), vertical=True)
        label_axes(axes, data.heading, ", ".join(map(names.of, factors)))
        if factors:
            canvas.legend(figure, series, [look(number) | {"linestyle": ""} for number in range(len(series))])
    return figure


def nested_loop(run: StoredRun, canvas: Canvas, measure: str = "rb", where: Where = None) -> Plot:
    """Every scenario along one axis, with the factors' levels as steps below (Rücker and Schwarzer, 2014)."""
    data, names = Plotted.of(run, measure, where), run.names
    rows, series = data.rows, data.series
    if not (factors := ["estimand"] * (len(data.levels("estimand")) > 1) + data.factors):
        raise InputError("no factor is swept, so there is no grid to plot")
    codes = np.array([pd.Index(data.levels(name)).get_indexer(rows[name]) for name in factors])
    grid, positions = np.unique(codes, axis=1, return_inverse=True)
    edges, lower = np.arange(grid.shape[1] + 1) + 0.5, 0.5 * len(factors)
    title = f"{data.heading} over {grid.shape[1]} scenarios. Bands are 95% Monte Carlo intervals."
    with canvas.panels(title, 2, (3.4 + lower) / 2, 1, sharex=True, height_ratios=[3.4, lower]) as (figure, axes):
        top, bottom = axes
        for number, name in enumerate(series):
            own, (values, errors) = (rows[SERIES] == name).to_numpy(), np.full((2, grid.shape[1]), np.nan)
            values[positions.ravel()[own]], errors[positions.ravel()[own]] = rows["value"][own], Z * rows["mcse"][own]
            colour, steps = look(number)["color"], np.repeat(edges, 2)[1:-1]
            top.plot(steps, np.repeat(values, 2), color=colour, linestyle=dashes(number), linewidth=1)
            band = np.repeat([values - errors, values + errors], 2, axis=1)
            top.fill_between(steps, *band, color=colour, alpha=0.2, linewidth=0)
        for depth, name in enumerate(factors):
            bottom.stairs(0.45 * grid[depth] / grid[depth].max() - depth, edges, baseline=None, color=GREY)
            text = f"{names.of(name)}: {', '.join(names.level(name, level) for level in data.levels(name))}"
            bottom.text(0.5, 0.55 - depth, text[: int(canvas.characters(1.1))], fontsize="small")
        draw_guides(top, guides(run, measure, rows))
        top.set(ylabel=data.heading, xlim=edges[[0, -1]])
        top.grid(axis="y")
        bottom.set(yticks=[], xlabel="Scenario", ylim=(0.9 - len(factors), 0.95))
        bottom.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        bottom.spines["left"].set_visible(False)
        canvas.legend(figure, series, [look(n) | {"linestyle": dashes(n), "marker": ""} for n in range(len(series))])
    return figure


def published(cells: pd.DataFrame, canvas: Canvas) -> Plot:
    """Each printed value against the regenerated mean and its range of agreement, one panel a study."""
    if cells.empty:
        raise InputError("there are no published cells to plot")
    kinds = cells["standing"].where(cells["verdict"] != "disagrees", "disagrees")
    order = ["predicted", "disagrees", "calibration", "unmatched", "erratum", "confidential"]
    parts = groups(cells, ["study"])
    title = "Published against regenerated. Bars show the range of agreement, and the line is equality."
    with canvas.panels(title, len(parts), 4.5 if len(parts) == 1 else 2.4) as (figure, axes):
        for own, (labels, part) in zip(axes, parts, strict=True):
            for kind, points in part.groupby(kinds):
                bars = None if kind == "confidential" else points["tolerance"]
                style = look(order.index(kind)) | {"linestyle": "", "linewidth": 0.7, "alpha": 0.85}
                own.errorbar(points["published"], points["mean"], bars, **style)
            middle = float(part["published"].mean())
            own.axline((middle, middle), slope=1, color=GREY, linewidth=0.8, zorder=1)
            own.set_title(labels["study"])
        label_axes(axes, "Published", "Regenerated")
        present = [kind for kind in order if (kinds == kind).any()]
        canvas.legend(figure, present, [look(order.index(kind)) | {"linestyle": ""} for kind in present])
    return figure
