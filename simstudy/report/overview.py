"""Each method's typical and worst case, for a study with too many scenarios to print."""

from collections.abc import Iterator

import pandas as pd

from simstudy.report.ideals import error_measures, shortfall
from simstudy.report.layouts import Part
from simstudy.runner.stored import StoredRun
from simstudy.study.measures import MEASURE_NAMES
from simstudy.study.names import listed
from simstudy.study.schema import QUANTILE, TableSpec

MOST_ESTIMANDS = 4  # beyond which they are ranked together


def overview_parts(run: StoredRun, summary: pd.DataFrame) -> Iterator[Part]:
    count = summary["estimand"].nunique()
    apart = 1 < count <= MOST_ESTIMANDS
    for estimand, rows in summary.groupby("estimand", sort=False) if apart else [(None, summary)]:
        tables = [
            (None, ["method"], list(error_measures(rows))),
            (
                "Variance estimators",
                [*_setting_the_level(run, rows), "method", "variance_estimator"],
                ["variance_rb", "coverage"],
            ),
        ]
        for title, labels, measures in tables:
            if records := [record for measure in measures for record in _cases(run, rows, labels, measure)]:
                spec = TableSpec(title=title, rows=labels, columns=["measure", QUANTILE], measures=measures)
                yield Part(spec, pd.DataFrame(records), {"estimand": estimand} if apart else {})


def _setting_the_level(run: StoredRun, summary: pd.DataFrame) -> list[str]:
    """The factor, if any. Coverage at different levels is not ranked together."""
    levels = run.nominal_levels(summary)
    deciding = [name for name in run.swept if (levels.groupby(summary[name]).nunique() == 1).all()]
    return deciding[:1] if levels.nunique() > 1 else []


def _cases(run: StoredRun, summary: pd.DataFrame, labels: list[str], measure: str) -> Iterator[dict[str, object]]:
    """Both are real cells, so each has its own Monte Carlo SE. An undefined one ranks as the worst."""
    rows = summary[(summary["measure"] == measure) & ~summary["variance_estimator"].isin(run.components)]
    for _, own in rows.groupby(labels, sort=False):
        ranked = own.loc[shortfall(run, measure, own).sort_values(kind="stable").index]
        for case, position in [("Typical", len(ranked) // 2), ("Worst", -1)]:
            record = ranked.iloc[position].drop([name for name in run.swept if name not in labels]).to_dict()
            yield {QUANTILE: case} | record | {"estimand": ""}


def overview_note(run: StoredRun, summary: pd.DataFrame) -> str:
    count = f"{len(summary[list(run.swept)].drop_duplicates()):,} scenarios"
    if (estimands := summary["estimand"].nunique()) > MOST_ESTIMANDS:
        count += f" and {estimands} estimands"
    return (
        f"Typical and Worst are the middle and the last of a row's cells, ranked from best to worst. There are {count}."
    )


def largest_errors(parts: list[Part]) -> str:
    """In place of each cell's own, where there is no room for them."""
    errors = pd.concat([part.summary for part in parts]).groupby("measure", sort=False)["mcse"].max().dropna()
    each = [f"{float(f'{error:.2g}'):g} for {MEASURE_NAMES[measure]}" for measure, error in errors.items()]
    return f"Monte Carlo standard errors are at most {listed(each)}." if each else "No Monte Carlo SE is defined."
