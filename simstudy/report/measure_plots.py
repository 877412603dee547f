"""Plots of a summary."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from simstudy.analysis.paired import Z
from simstudy.errors import InputError, unknown
from simstudy.report.style import GREY, Plot, dashes, describe, label_axes, legend, look, panels, shown
from simstudy.runner.stored import StoredRun
from simstudy.study.measures import MEASURE_NAMES

MAX_POINTS, MAX_PANELS = 120, 12
Where = Mapping[str, Any] | None


def ideal(run: StoredRun, measure: str) -> list[float]:
    """The values that a perfect method would have."""
    levels = run.manifest["levels"]
    tails = [50 * (1 - level) for level in levels]
    known = {"coverage": [100 * level for level in levels], "lower_error": tails, "upper_error": tails, "re": [1]}
    return known.get(measure, [0] * (measure in ("bias", "rb", "variance_rb")))


def _rows(run: StoredRun, measure: str, where: Where) -> tuple[pd.DataFrame, list[str]]:
    """The measure's rows with a column "$series", and the series in order."""
    if measure not in MEASURE_NAMES:
        raise unknown("measure", measure, MEASURE_NAMES)
    rows = run.select(run.summary, where)
    if (rows := rows[rows["measure"] == measure]).empty:
        raise InputError(f"this run has no {measure} to plot")
    series = rows["method"] + (": " + rows["variance_estimator"]).where(rows["variance_estimator"] != "", "")
    return rows.assign(**{"$series": series}), series.unique().tolist()


def _varying(rows: pd.DataFrame, names: list[str]) -> list[str]:
    return [name for name in names if rows[name].nunique() > 1]


def _groups(rows: pd.DataFrame, names: list[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    groups = rows.groupby(names, sort=False) if names else [((), rows)]
    return [(dict(zip(names, key, strict=True)), own) for key, own in groups]


def _guides(axes: Axes, values: list[float], vertical: bool = False) -> None:
    for value in values:
        (axes.axvline if vertical else axes.axhline)(value, color=GREY, linewidth=0.8, zorder=1)


def measures(run: StoredRun, measure: str = "rb", where: Where = None) -> Plot:
    """A measure for each method and scenario, with 95% Monte Carlo intervals."""
    rows, series = _rows(run, measure, where)
    factors, parts = _varying(rows, list(run.swept)), _groups(rows, ["estimand"])
    scenarios = [tuple(levels.values()) for levels, _ in _groups(rows, factors)]
    kept = scenarios[: max(MAX_POINTS // len(series), 1)]
    title = f"{MEASURE_NAMES[measure]}, with 95% Monte Carlo intervals{shown(len(kept), len(scenarios), 'scenarios')}"
    title += shown(MAX_PANELS, len(parts), "estimands")
    height = 0.6 + (len(kept) * (0.11 * len(series) + 0.14) if factors else 0.25 * len(series))
    with panels(title, min(len(parts), MAX_PANELS), height, sharey=True) as (figure, axes):
        for own, (levels, part) in zip(axes, parts, strict=False):
            for name, points in part.groupby("$series", sort=False):
                number = series.index(name)
                keys = points[factors].itertuples(index=False, name=None)
                y = np.array(
                    [kept.index(key) if key in kept else np.nan for key in keys] if factors else [number], float
                )
                y += bool(factors) * 0.75 * (number - (len(series) - 1) / 2) / len(series)
                x = points["value"].where(~np.isnan(y))
                own.errorbar(x, y, xerr=Z * points["mcse"].fillna(0), linestyle="", linewidth=1, **look(number))
            labels = [", ".join(map(str, key)) for key in kept] if factors else series
            own.set_yticks(range(len(labels)), labels)
            own.set(title=describe(levels, 36), ylim=(len(labels) - 0.5, -0.5))
            for band in range(1, len(labels), 2):
                own.axhspan(band - 0.5, band + 0.5, color="#f3f3f3", zorder=0, linewidth=0)
            own.grid(axis="x")
            _guides(own, ideal(run, measure), vertical=True)
        label_axes(axes, MEASURE_NAMES[measure], ", ".join(factors))
        if factors:
            legend(figure, series, [look(number) | {"linestyle": ""} for number in range(len(series))])
    return figure


def sweep(run: StoredRun, measure: str = "rb", factor: str | None = None, where: Where = None) -> Plot:
    """A measure against a swept factor: by default the numeric one with most levels."""
    rows, series = _rows(run, measure, where)
    if not (factors := _varying(rows, list(run.swept))):
        raise InputError("no factor is swept, so there is nothing to plot against")
    factor = factor or max(factors, key=lambda name: (not isinstance(run.swept[name][0], str), rows[name].nunique()))
    if factor not in factors:
        raise unknown("swept factor", factor, factors)
    levels = rows[factor].unique().tolist()
    numeric = not isinstance(levels[0], str | bool)
    parts = _groups(rows, [name for name in _varying(rows, [*run.swept, "estimand"]) if name != factor])
    title = f"{MEASURE_NAMES[measure]} against {factor}, with 95% Monte Carlo intervals"
    count, alike = min(len(parts), MAX_PANELS), "%" in MEASURE_NAMES[measure] or rows["estimand"].nunique() == 1
    title += shown(count, len(parts), "panels")
    with panels(title, count, 3.2 if count < 3 else 2.2, sharex=True, sharey=alike) as (figure, axes):
        for own, (labels, part) in zip(axes, parts, strict=False):
            for name, points in (part.sort_values(factor) if numeric else part).groupby("$series", sort=False):
                number, x = series.index(name), points[factor] if numeric else points[factor].map(levels.index)
                style = look(number) | {"linestyle": dashes(number), "linewidth": 1}
                own.errorbar(x, points["value"], Z * points["mcse"].fillna(0), **style)
            if not numeric:
                own.set_xticks(range(len(levels)), list(map(str, levels)), rotation=30, ha="right")
            elif len(levels) <= 6:
                own.set_xticks(levels)
            own.set_title(describe(labels, 100 // min(count, 3)))
            own.grid(axis="y")
            _guides(own, ideal(run, measure))
        label_axes(axes, factor, MEASURE_NAMES[measure])
        legend(figure, series, [look(number) | {"linestyle": dashes(number)} for number in range(len(series))])
    return figure


def nested_loop(run: StoredRun, measure: str = "rb", where: Where = None) -> Plot:
    """Every scenario along one axis, with the factors' levels as steps below (Rücker and Schwarzer, 2014)."""
    rows, series = _rows(run, measure, where)
    if not (factors := _varying(rows, [*run.swept, "estimand"])):
        raise InputError("no factor is swept, so there is no grid to plot")
    levels = {name: rows[name].unique().tolist() for name in factors}
    codes = np.array([pd.Index(levels[name]).get_indexer(rows[name]) for name in factors])
    grid, positions = np.unique(codes, axis=1, return_inverse=True)
    edges, lower = np.arange(grid.shape[1] + 1) + 0.5, 0.5 * len(factors)
    title = f"{MEASURE_NAMES[measure]} over {grid.shape[1]} scenarios. Bands are 95% Monte Carlo intervals."
    with panels(title, 2, (3.4 + lower) / 2, 1, sharex=True, height_ratios=[3.4, lower]) as (figure, (top, bottom)):
        for number, name in enumerate(series):
            own, (values, errors) = (rows["$series"] == name).to_numpy(), np.full((2, grid.shape[1]), np.nan)
            values[positions.ravel()[own]], errors[positions.ravel()[own]] = rows["value"][own], Z * rows["mcse"][own]
            colour, steps = look(number)["color"], np.repeat(edges, 2)[1:-1]
            top.plot(steps, np.repeat(values, 2), color=colour, linestyle=dashes(number), linewidth=1)
            band = np.repeat([values - errors, values + errors], 2, axis=1)
            top.fill_between(steps, *band, color=colour, alpha=0.2, linewidth=0)
        for depth, name in enumerate(factors):
            bottom.stairs(0.45 * grid[depth] / grid[depth].max() - depth, edges, baseline=None, color=GREY)
            bottom.text(0.5, 0.55 - depth, f"{name}: {', '.join(map(str, levels[name]))}"[:125], fontsize=8)
        _guides(top, ideal(run, measure))
        top.set(ylabel=MEASURE_NAMES[measure], xlim=edges[[0, -1]])
        top.grid(axis="y")
        bottom.set(yticks=[], xlabel="Scenario", ylim=(0.9 - len(factors), 0.95))
        bottom.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        bottom.spines["left"].set_visible(False)
        legend(figure, series, [look(n) | {"linestyle": dashes(n), "marker": ""} for n in range(len(series))])
    return figure


def published(cells: pd.DataFrame) -> Plot:
    """Each printed value against the regenerated mean and its range of agreement, one panel a study."""
    if cells.empty:
        raise InputError("there are no published cells to plot")
    kinds = cells["standing"].where(cells["verdict"] != "disagrees", "disagrees")
    order = ["predicted", "disagrees", "calibration", "unmatched", "erratum", "confidential"]
    parts = _groups(cells, ["study"])
    title = "Published against regenerated. Bars show the range of agreement, and the line is equality."
    with panels(title, len(parts), 4.5 if len(parts) == 1 else 2.4) as (figure, axes):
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
        legend(figure, present, [look(order.index(kind)) | {"linestyle": ""} for kind in present])
    return figure
