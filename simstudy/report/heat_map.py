"""A measure by method and scenario, as shades that darken with the distance from the ideal."""

import math
from collections.abc import Sequence
from itertools import combinations, groupby

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from simstudy.report.ideals import guides, has_ideal, shortfall
from simstudy.report.plotted import SERIES, Levels, Plotted, Where
from simstudy.report.style import Canvas, Plot, shown
from simstudy.runner.stored import StoredRun

ONE_PANEL = 40  # scenarios, beyond which each method has a panel
MOST_ACROSS, MOST_ROWS = 20, 80


def heat_map(
    run: StoredRun,
    canvas: Canvas,
    measure: str = "rb",
    where: Where = None,
    rows: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
) -> Plot:
    data = Plotted.of(run, measure, where)
    placed = data.placed(rows, columns)
    data.rows = data.rows.assign(**{"$shade": shortfall(run, measure, data.rows)})
    across = list(columns or [])
    if not columns and len(data.combinations(data.factors)) > ONE_PANEL:
        across = _fitting_across(data, [name for name in data.factors if name not in placed])
    down = [*(name for name in data.factors if name not in [*placed, *across]), *(rows or [])]
    parts = list(data.rows.groupby(SERIES, sort=False)) if across else [("", data.rows)]
    by_row, by_column = data.combinations(down), data.combinations(across or [SERIES])
    height = min(len(by_row), max(MOST_ROWS // len(parts), 10))
    title = f"{data.heading} by method and scenario{shown(height, len(by_row), 'rows')}"
    if data.rows["value"].isna().all():
        title += ". It is undefined in all of them."
    shades = data.rows["$shade"][np.isfinite(data.rows["$shade"])]
    scale = Normalize(0 if has_ideal(measure) else shades.min(), shades.max()) if len(shades) else Normalize(0, 1)
    inches = (0.155 if across else 0.2) * height + (0.3 if across else 0.5)
    with canvas.panels(title, len(parts), inches, 1, exact=True, sharex=True) as (figure, axes):
        for own, (name, part) in zip(axes, parts, strict=True):
            values, shade = np.full((2, len(by_row), len(by_column)), np.nan)
            places = data.positions(part, down), data.positions(part, across or [SERIES])
            values[places], shade[places] = part["value"], part["$shade"]
            image = own.imshow(shade[:height], cmap="Blues", norm=scale, aspect="auto", interpolation="nearest")
            _write_values(own, values[:height], scale(shade[:height]), _decimals(data.rows), canvas)
            own.set_yticks(range(height), _labels(data, by_row[:height]), fontsize="x-small" if across else "small")
            own.set_ylabel(canvas.wrapped(", ".join(map(run.names.of, down)), inches / canvas.width))
            own.set_title(name, loc="left")
            own.tick_params(length=0)
            own.spines[:].set_visible(False)
        _label_columns(axes, data, canvas, across, by_column)
        ideals = " or ".join(f"{value:g}" for value in guides(run, measure, data.rows))
        meaning = f"Distance of {data.heading} from {ideals}" if has_ideal(measure) else data.heading
        figure.colorbar(
            image,
            ax=axes,
            label=canvas.wrapped(meaning, inches * len(parts) / canvas.width),
            aspect=40,
            shrink=min(1, 4 / (inches * len(parts))),
            pad=0.015,
        )
    return figure


def _fitting_across(data: Plotted, factors: list[str]) -> list[str]:
    """The one or two that give the most columns, and of those the last."""
    choices = [list(names) for count in (1, 2) for names in combinations(factors, count)]
    fitting = [names for names in reversed(choices) if len(data.combinations(names)) <= MOST_ACROSS]
    return max(fitting, key=lambda names: len(data.combinations(names)), default=[])


def _labels(data: Plotted, places: list[Levels]) -> list[str]:
    return [", ".join(data.run.names.level(*pair) for pair in levels.items()) for levels in places]


def _label_columns(axes: list[Axes], data: Plotted, canvas: Canvas, across: list[str], by_column: list[Levels]) -> None:
    """The innermost factor's levels are the ticks, and the outer ones stand under them."""
    names, count, last = data.run.names, len(by_column), axes[-1]
    inner = [names.level(*list(levels.items())[-1]) for levels in by_column]
    longest_word = max(len(word) for label in inner for word in label.split() or [""])
    if longest_word <= canvas.characters(0.75 / count):
        last.set_xticks(range(count), [canvas.wrapped(label, 0.75 / count) for label in inner], fontsize="small")
    else:
        last.set_xticks(range(count), inner, rotation=45, ha="right", rotation_mode="anchor", fontsize="small")
    last.set_xlabel(names.of(across[-1]) if across else names.of("method"))
    if len(across) < 2:
        return
    outer = _labels(data, [dict(list(levels.items())[:-1]) for levels in by_column])
    runs = [(label, list(own)) for label, own in groupby(range(count), outer.__getitem__)]
    above = axes[0].secondary_xaxis("top")
    above.set_ticks([np.mean(own) for _, own in runs], [label for label, _ in runs], fontsize="small")
    above.set_xlabel(", ".join(map(names.of, across[:-1])))
    above.tick_params(length=0)
    above.spines[:].set_visible(False)
    for own in axes:
        for _, positions in runs[1:]:
            own.axvline(positions[0] - 0.5, color="white", linewidth=2.5)


def _decimals(rows: pd.DataFrame) -> int:
    """One figure of the typical Monte Carlo SE, and at most four of the largest value."""
    error, largest = rows["mcse"].median(), rows["value"].abs().max()
    of_error = -math.floor(math.log10(error)) if 0 < error < math.inf else 12
    return max(min(of_error, 2 - math.floor(math.log10(largest)) if 0 < largest < math.inf else 0), 0)


def _write_values(axes: Axes, values: np.ndarray, shades: np.ndarray, decimals: int, canvas: Canvas) -> None:
    """Where they fit. A dash is an undefined or absent cell."""
    texts = [
        ["–" if np.isnan(value) else f"{value:z.{decimals}f}".replace("-", "−") for value in row] for row in values
    ]
    longest = max(len(text) for row in texts for text in row)
    size = min(0.9, canvas.characters(0.6 / values.shape[1]) / longest)
    for (row, column), shade in np.ndenumerate(np.ma.filled(shades, 0)) if size > 0.5 else []:
        colour = "white" if shade > 0.6 else "black"
        axes.text(column, row, texts[row][column], ha="center", va="center", color=colour, size=size * canvas.points)
