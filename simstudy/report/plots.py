"""The plots of a run by name, and those that suit it."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

from simstudy.errors import InputError, unknown
from simstudy.report.measure_plots import measures, nested_loop, sweep
from simstudy.report.replicate_plots import convergence, errors, zip_plot
from simstudy.report.style import Plot
from simstudy.runner.stored import StoredRun

PLOTS: dict[str, Callable[..., Plot]] = {
    "measures": measures,
    "errors": errors,
    "sweep": sweep,
    "zip": zip_plot,
    "nested-loop": nested_loop,
    "convergence": convergence,
}
LARGE_GRID = 20


def draw(run: StoredRun, kind: str, **options: Any) -> Plot:
    if kind not in PLOTS:
        raise unknown("plot", kind, PLOTS)
    given = {name: value for name, value in options.items() if value}
    for name in given.keys() - inspect.signature(PLOTS[kind]).parameters:
        raise InputError(f"the plot {kind} takes no {name}")
    figure = PLOTS[kind](run, **given)
    if not run.complete:
        figure.suptitle(f"PARTIAL. {figure.get_suptitle()}", fontsize=10, parse_math=False)
    return figure


def suitable(run: StoredRun) -> Iterator[Plot]:
    summary = run.summary
    if summary.empty:
        return
    relative = summary.query("measure == 'rb' and replicates > 0")["value"].notna().all()
    names, intervals = ["rb", "rrmse"] if relative else ["bias", "rmse"], (summary["measure"] == "coverage").any()
    grid = summary[list(run.swept)].drop_duplicates() if run.swept else summary[[]].head(1)
    for measure in names + ["coverage"] * bool(intervals):
        yield draw(run, "nested-loop" if len(grid) > LARGE_GRID else "measures", measure=measure)
    if any(not isinstance(levels[0], str) and grid[name].nunique() > 2 for name, levels in run.swept.items()):
        yield draw(run, "sweep", measure=names[1])
    yield draw(run, "errors")
    if intervals:
        yield draw(run, "zip")
    yield draw(run, "convergence", measure=names[0])
