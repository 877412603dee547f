"""The plots of a run by name, and those that suit it."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from simstudy.errors import InputError, unknown
from simstudy.report.facets import sweep
from simstudy.report.heat_map import heat_map
from simstudy.report.ideals import error_measures
from simstudy.report.layouts import varying_factors
from simstudy.report.measure_plots import measures, nested_loop
from simstudy.report.plotted import Where
from simstudy.report.replicate_plots import convergence, errors, zip_plot
from simstudy.report.style import Canvas, Plot
from simstudy.runner.stored import StoredRun
from simstudy.study.measures import MEASURE_NAMES

PLOTS: dict[str, Callable[..., Plot]] = {
    "measures": measures,
    "errors": errors,
    "sweep": sweep,
    "heat-map": heat_map,
    "zip": zip_plot,
    "nested-loop": nested_loop,
    "convergence": convergence,
}
OF_REPLICATES = {"errors", "zip", "convergence"}
LARGE_GRID = 80  # scenarios, beyond which the report has heat maps
MOST_ESTIMANDS = 4  # that have figures of their own in the report


def figures(run: StoredRun, kind: str, canvas: Canvas, where: Where, **options: Any) -> Iterator[tuple[str, Plot]]:
    """One for all estimands, or else one for each with its label. Each is drawn when it is asked for."""
    if kind not in PLOTS:
        raise unknown("plot", kind, PLOTS)
    given = {name: value for name, value in options.items() if value}
    for name in given.keys() - inspect.signature(PLOTS[kind]).parameters:
        raise InputError(f"the plot {kind} takes no {name}")
    canvas, selected = replace(canvas, partial=not run.complete), run.select(run.summary, where)
    measure = given.get("measure", "coverage" if kind == "zip" else "rb")
    rows = selected[selected["measure"] == measure] if measure in MEASURE_NAMES else selected
    estimands, factors = rows["estimand"].unique().tolist(), varying_factors(run, rows)
    crowded = len(factors) > 1 or kind == "heat-map" or (kind == "nested-loop" and bool(factors))
    # The title names the levels that were chosen, unless the panels do.
    chosen = [name for name in where or {} if name in run.swept and name not in factors]
    fixed = {name: level for name in chosen for level in rows[name][:1]} if kind not in OF_REPLICATES else {}
    apart = crowded or len(estimands) == 1
    for estimand in estimands if apart and estimands else [""]:
        named = {"estimand": estimand} if estimand and len(run.levels["estimand"]) > 1 else {}
        own = replace(canvas, subject=run.names.scenario(named | fixed))
        yield estimand, PLOTS[kind](run, own, where={**(where or {}), **named}, **given)


def suitable(run: StoredRun) -> Iterator[Plot]:
    summary = run.summary
    if summary.empty:
        return

    def drawn(kind: str, most: int = MOST_ESTIMANDS, **options: str) -> Iterator[Plot]:
        return (figure for _, figure in islice(figures(run, kind, Canvas(), None, **options), most))

    names, intervals = error_measures(summary), (summary["measure"] == "coverage").any()
    factors = varying_factors(run, summary)
    scenarios = len(summary[factors].drop_duplicates()) if factors else 1
    for measure in [*names, *["coverage"] * bool(intervals)]:
        large = scenarios > (LARGE_GRID if len(factors) > 1 else 20)
        yield from drawn("heat-map" if large else "measures", measure=measure)
    if len(factors) == 1 and scenarios > 2 and not isinstance(run.swept[factors[0]][0], str):
        yield from drawn("sweep", measure=names[1])
    yield from drawn("errors", 1)
    if intervals:
        yield from drawn("zip", 1)
    yield from drawn("convergence", 1, measure=names[0])
