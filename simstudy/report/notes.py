"""The footnotes of a run's tables."""

from collections.abc import Iterator

import pandas as pd

from simstudy.analysis.diagnostics import FAILED
from simstudy.analysis.pooling import lost_a_population
from simstudy.methods.written.line import RECORDED
from simstudy.report.remarks import remark_notes, shown_remarks
from simstudy.runner.stored import StoredRun
from simstudy.study.names import tidy_numbers


def run_notes(run: StoredRun, summary: pd.DataFrame) -> Iterator[str]:
    """On the run, and on the scenarios and methods that are in this part of its summary."""
    yield from _on_the_run(run)
    relative_bias = summary[summary["measure"] == "rb"]
    if (relative_bias["value"].isna() & (relative_bias["failures"] == 0)).any():
        yield "Relative measures are undefined where the true value is 0; bias, se, mse and rmse still apply."
    if run.manifest["populations"] > 1 and lost_a_population(summary):
        yield "A mean over populations is undefined where too few replicates succeed on any one of them."
    yield from _on_heavy_losses(run.names.shown(summary))
    yield from remark_notes(run.names.shown(shown_remarks(run.remarks, summary)))
    yield from _on_diagnostics(run, summary)
    yield from run.manifest["notes"]


def _on_the_run(run: StoredRun) -> Iterator[str]:
    manifest = run.manifest
    replicates, populations = manifest["replicates"], manifest["populations"]
    if not run.complete:
        share = manifest["finished"] / (replicates * populations * len(manifest.layouts))
        yield f"Partial: {share:.1%} of the run is in these tables. Run the same command again to finish it."
    if manifest["seed"] is not None:
        size = f"{replicates:,} replicates" if replicates > 1 else "1 replicate"
        if not run.complete:
            size += " planned"
        if populations > 1:
            size += f" on each of {populations} populations, averaged"
        yield f"{size}; seed {manifest['seed']}."
    if manifest["set"]:
        changed = ", ".join(f"{name} = {value}" for name, value in manifest["set"].items())
        yield f"Changed from the study file: {tidy_numbers(changed)}."


def _on_heavy_losses(summary: pd.DataFrame) -> Iterator[str]:
    mostly_failed = summary[(summary["failures"] > summary["replicates"]) & (summary["measure"] != "re")]
    without_estimates = set(mostly_failed["method"][mostly_failed["variance_estimator"] == ""])
    fewest = mostly_failed.groupby(["method", "variance_estimator"], sort=False)["replicates"].min()
    for (method, estimator), left in fewest.items():
        if estimator and method in without_estimates:
            continue
        what = f"{estimator} variances" if estimator else "replicates"
        yield f"Warning: most {what} of {method} failed. As few as {left} remain, and may not be typical."


def _on_diagnostics(run: StoredRun, summary: pd.DataFrame) -> Iterator[str]:
    shown = run.diagnostics[run.diagnostics["method"].isin(["", *summary["method"].unique()])]
    for factor in run.swept:
        shown = shown[shown[factor].isin(summary[factor].unique())]
    shown = run.names.shown(shown)
    several = any(summary[factor].nunique() > 1 for factor in run.swept)
    # Exceptions from one line of a plug-in make one note, whatever values their messages hold.
    kinds = shown["diagnostic"].astype(str).str.replace(r"( raised \w+( at line \d+)?): .*", r"\1", regex=True)
    for (method, _), rows in shown.groupby(["method", kinds], sort=False):
        name = rows["diagnostic"].iloc[0]
        if rows["diagnostic"].nunique() > 1:
            name += ", and the like"
        scenarios = rows.drop_duplicates([*run.swept, "method"])
        often = f"{rows['nonzero'].sum():,} of {scenarios['replicates'].sum():,} replicates"
        if len(scenarios) > 1:
            often += f" over {len(scenarios)} scenarios"
        elif several:
            often += f" of the scenario {run.names.scenario(scenarios.iloc[0][list(run.swept)].to_dict())}"
        means = rows["diagnostic_mean"]
        largest = rows["diagnostic_max"].max()
        if not method:
            ends = dict.fromkeys([f"{means.min():.1%}", f"{means.max():.1%}"])
            yield f"Achieved {name}: {' to '.join(ends)}."
        elif name.startswith(RECORDED):
            ends = dict.fromkeys([f"{means.min():.4g}", f"{means.max():.4g}"])
            yield f"{method}, {name.removeprefix(RECORDED)}: mean {' to '.join(ends)}."
        elif name.startswith(FAILED):
            yield f"{method} failed in {often}: {name.removeprefix(FAILED).rstrip('.')}."
        elif largest > 1:
            yield f"{method}, {name}: mean {means.mean():.2f}, at most {largest:g}, in {often}."
        elif largest:
            yield f"{method}, {name}: in {often}."
