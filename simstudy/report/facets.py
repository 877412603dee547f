"""A measure against one factor, in a grid of panels by the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from simstudy.analysis.moments import Z
from simstudy.errors import InputError
from simstudy.report.ideals import guides
from simstudy.report.plotted import SERIES, Plotted, Where
from simstudy.report.style import Canvas, Plot, dashes, draw_guides, look, shown
from simstudy.runner.stored import StoredRun

MOST_ROWS, MOST_COLUMNS = 12, 6
MOST_TICKS = 8


def sweep(
    run: StoredRun,
    canvas: Canvas,
    measure: str = "rb",
    factor: str | None = None,
    where: Where = None,
    rows: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
) -> Plot:
    """By default the x axis is the numeric factor with most levels, and the largest other one goes across."""
    data, names = Plotted.of(run, measure, where), run.names
    factor, down, across = _arrange(data, factor, rows, columns)
    estimands = data.levels("estimand")
    if len(estimands) > 1:
        across = ["estimand", *across]
    by_row, by_column = data.combinations(down), data.combinations(across)
    height, width = min(len(by_row), MOST_ROWS), min(len(by_column), MOST_COLUMNS)
    title = f"{data.heading} against {names.of(factor)}, with 95% Monte Carlo intervals"
    title += shown(height, len(by_row), "rows") + shown(width, len(by_column), "columns")
    alike = "%" in data.heading or len(estimands) == 1
    inches = 3.2 if height == 1 and width < 3 else 2.2 if height < 3 else 1.7 if height < 5 else 1.15
    with canvas.panels(title, height * width, inches, width, exact=True, sharex=True, sharey=alike) as (figure, axes):
        places = [data.positions(data.rows, side) for side in (down, across)]
        for (row, column), part in data.rows.groupby(list(map(np.array, places))):
            if row < height and column < width:
                _draw(
                    axes[row * width + column], data, part, factor, canvas.characters(0.72 / width), height * width > 12
                )
        for own, levels in zip(axes, by_column[:width], strict=False):
            own.set_title(canvas.describe(names, levels, 1 / width))
        for own, levels in zip(axes[width - 1 :: width], by_row, strict=False):
            strip = canvas.describe(names, levels, 0.16)
            own.text(1.04, 0.5, strip, transform=own.transAxes, va="center", ha="left")
        for own in axes[-width:]:
            own.set_xlabel(canvas.wrapped(names.of(factor), 0.8 / width))
        if height > 3:
            figure.supylabel(data.heading, fontsize="medium")
        for own in axes[::width] if height <= 3 else []:
            own.set_ylabel(data.heading)
        canvas.legend(figure, data.series, [look(n) | {"linestyle": dashes(n)} for n in range(len(data.series))])
    return figure


def _arrange(
    data: Plotted, factor: str | None, rows: Sequence[str] | None, columns: Sequence[str] | None
) -> tuple[str, list[str], list[str]]:
    if not data.factors:
        raise InputError("no factor is swept, so there is nothing to plot against")
    placed = data.placed([factor] if factor else [], rows, columns)
    free = [name for name in data.factors if name not in placed]
    if not factor:
        if not free:
            raise InputError("no factor is left for the x axis", "Leave one out of rows and columns.")
        factor = max(free, key=lambda name: (_is_numeric(data.levels(name)), len(data.levels(name))))
        free.remove(factor)
    fitting = [name for name in reversed(free) if len(data.levels(name)) <= MOST_COLUMNS]
    if columns is None and fitting:
        columns = [max(fitting, key=lambda name: len(data.levels(name)))]
        free.remove(columns[0])
    return factor, [*free, *(rows or [])], list(columns or [])


def _is_numeric(levels: list[object]) -> bool:
    return not isinstance(levels[0], str | bool)


def _suit_a_scale(levels: np.ndarray) -> bool:
    """A few that grow by multiples, or that would be bunched, are spaced evenly instead."""
    steps = np.diff(levels)
    multiply = len(levels) > 2 and levels[0] > 0 and (levels[1:] >= 1.9 * levels[:-1]).all()
    return len(levels) > MOST_TICKS or not (multiply or steps.sum() > 12 * steps.min())


def _draw(axes: Axes, data: Plotted, part: pd.DataFrame, factor: str, room: float, small: bool) -> None:
    """`room` is the panel's width in characters."""
    levels = data.levels(factor)
    numeric = _is_numeric(levels)
    levels = sorted(levels) if numeric else levels
    to_scale = numeric and _suit_a_scale(np.array(levels, float))
    places = np.array(levels, float) if to_scale else np.arange(len(levels), dtype=float)
    count = len(data.series)
    offset = min(0.08, 0.5 / count) * np.diff(places).min()
    for name, points in part.groupby(SERIES, sort=False):
        number = data.series.index(name)
        x = places[[levels.index(level) for level in points[factor]]] + offset * (number - (count - 1) / 2)
        points = points.iloc[np.argsort(x)]
        style = look(number) | {"linestyle": dashes(number), "linewidth": 0.9} | ({"markersize": 2.8} if small else {})
        axes.errorbar(np.sort(x), points["value"], Z * points["mcse"].fillna(0), **style)
    if len(levels) <= MOST_TICKS or not numeric:
        labels = [data.run.names.level(factor, level) for level in levels]
        crowded = (max(map(len, labels)) + 0.7) * (np.ptp(places) / np.diff(places).min() + 1) > room
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axes.set_xticks(places, labels, **slant)
    axes.grid(axis="y")
    draw_guides(axes, guides(data.run, data.measure, part))
