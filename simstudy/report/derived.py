"""Rows that a table derives from a summary: expressions of measures, and quantiles over scenarios."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from simstudy.language.expressions import Expression
from simstudy.report.tables import MARKS, Record, columns_before
from simstudy.study.measures import MEASURES, POINT_MEASURES, parse_measure
from simstudy.study.schema import QUANTILE, TableSpec

_NAMED_QUANTILES = {0: "Min", 0.5: "Median", 1: "Max"}


def with_expressions(summary: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """The summary, with rows for those of the measures that are expressions."""
    labels = columns_before(summary, "measure")
    texts = [text for text in measures if text not in MEASURES]
    records = summary.to_dict("records") if texts else []
    by_cell = {tuple(record[name] for name in [*labels, "measure"]): record for record in records}
    added = []
    for text in texts:
        expression = parse_measure(text)
        leading = min(expression.variables, key=lambda name: name in POINT_MEASURES)
        for *cell, estimator, measure in by_cell:
            keys = {name: (*cell, "" if name in POINT_MEASURES else estimator, name) for name in expression.variables}
            if measure == leading and all(key in by_cell for key in keys.values()):
                terms = {name: by_cell[key] for name, key in keys.items()}
                added.append(terms[leading] | {"measure": text} | _evaluate(expression, terms))
    return pd.concat([summary, pd.DataFrame(added)], ignore_index=True) if added else summary


def _evaluate(expression: Expression, terms: dict[str, Record]) -> Record:
    """The measures' correlations are not known, so their errors are added, which gives the most that it can be."""

    def at(changes: dict[str, float]) -> float:
        values = {name: np.array([term["value"] + changes.get(name, 0)]) for name, term in terms.items()}
        return float(expression.evaluate(values, (1,))[0])

    step = 1e-4
    shifts = [at({name: step * term["mcse"]}) - at({name: -step * term["mcse"]}) for name, term in terms.items()]
    value = at({})
    defined = np.isfinite([value, *(term["value"] for term in terms.values())]).all()
    return {
        "value": value if defined else np.nan,
        "mcse": np.abs(shifts).sum() / (2 * step) if defined else np.nan,
        "replicates": min(term["replicates"] for term in terms.values()),
        "failures": max(term["failures"] for term in terms.values()),
    } | _marks(terms.values())


def _marks(records: Iterable[Record]) -> Record:
    marks = [record[MARKS] for record in records if MARKS in record]
    numbers = sorted({int(number) for text in marks for number in text.split("†")[1:]})
    return {MARKS: "".join(f"†{number}" for number in numbers)} if marks else {}


def over_scenarios(summary: pd.DataFrame, spec: TableSpec) -> pd.DataFrame:
    """Each measure's quantiles over the factors that the table does not place, as R's default takes them.

    A quantile's error is that of the scenarios that it lies between. It is undefined if any scenario's value is.
    """
    kept = [name for name in columns_before(summary, "value") if name not in _pooled_factors(summary, spec)]
    rows = []
    for labels, group in summary[summary["measure"].isin(spec.measures)].groupby(kept, sort=False):
        ordered = group.sort_values("value")
        common = {"replicates": group["replicates"].sum(), "failures": group["failures"].sum()}
        common |= _marks(group.to_dict("records"))
        for share in spec.quantiles:
            position = share * (len(group) - 1)
            numbers = {name: np.interp(position, range(len(group)), ordered[name]) for name in ("value", "mcse")}
            if group["value"].isna().any():
                numbers["value"] = np.nan
            heading = _NAMED_QUANTILES.get(share, f"{100 * share:g}%")
            rows.append(dict(zip(kept, labels, strict=True)) | {QUANTILE: heading} | numbers | common)
    return pd.DataFrame(rows, columns=[*kept, QUANTILE, "value", "mcse", "replicates", "failures", MARKS])


def _pooled_factors(summary: pd.DataFrame, spec: TableSpec) -> list[str]:
    return [name for name in columns_before(summary, "method") if name not in [*spec.rows, *spec.columns]]


def derived_notes(summary: pd.DataFrame, spec: TableSpec) -> Iterator[str]:
    for text in spec.measures:
        if len(set(parse_measure(text).variables)) > 1:
            yield f"The Monte Carlo SE of {text} is an upper bound."
    if spec.quantiles:
        factors = _pooled_factors(summary, spec)
        count = len(summary[factors].drop_duplicates()) if factors else 1
        yield f"Quantiles are over {count:,} scenarios, which differ in {', '.join(factors) or 'nothing'}."
