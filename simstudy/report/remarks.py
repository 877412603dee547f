"""Cautions, and what `auto` chose, as marks beside cells and as sentences."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from simstudy.study.measures import RATES
from simstudy.variance.cautions.remarks import CAUTION, CHOICE, KIND, TEXT

LISTED = 6


def shown_remarks(remarks: pd.DataFrame, summary: pd.DataFrame) -> pd.DataFrame:
    """Those on the cells that are in this part of a summary."""
    labels = [name for name in remarks if name not in (KIND, TEXT)]
    cells = set(summary[labels].itertuples(index=False, name=None))
    return remarks[[cell in cells for cell in remarks[labels].itertuples(index=False, name=None)] or slice(0)]


def _numbered(remarks: pd.DataFrame) -> dict[str, int]:
    texts = remarks[TEXT][remarks[KIND] == CAUTION].unique()
    return {text: number for number, text in enumerate(texts, 1)}


def marks(remarks: pd.DataFrame, summary: pd.DataFrame) -> list[str]:
    """For each row of the summary. A caution on an estimate also stands beside its coverage."""
    numbers = _numbered(remarks)
    labels = [name for name in remarks if name not in (KIND, TEXT)]
    by_cell: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for *cell, text in remarks[remarks[KIND] == CAUTION][[*labels, TEXT]].itertuples(index=False, name=None):
        by_cell[tuple(cell)].append(numbers[text])
    found = []
    for *cell, measure in summary[[*labels, "measure"]].itertuples(index=False, name=None):
        applying = [] if measure == "true_value" else by_cell[tuple(cell)]
        if measure in RATES:
            applying = applying + by_cell[(*cell[:-1], "")]
        found.append("".join(f"†{number}" for number in sorted(applying)))
    return found


def remark_notes(remarks: pd.DataFrame, with_cells: bool = False) -> Iterator[str]:
    """One for each choice and each caution, which names the methods that it is for.

    `with_cells` is for output that has no marks: a caution then names its estimands too.
    """
    numbers = _numbered(remarks)
    for text, rows in remarks[remarks[KIND] == CHOICE].groupby(TEXT, sort=False):
        chosen_for = remarks[remarks[KIND] == CHOICE].groupby("method")[TEXT].nunique()
        names = [
            method if chosen_for[method] == 1 else f"{method} ({', '.join(of_method['estimand'].unique())})"
            for method, of_method in rows.groupby("method", sort=False)
        ]
        yield f"For {', '.join(names)}, auto is {text}."
    for text, rows in remarks[remarks[KIND] == CAUTION].groupby(TEXT, sort=False):
        names = []
        for (method, estimator), cells in rows.groupby(["method", "variance_estimator"], sort=False):
            estimands = f" ({', '.join(cells['estimand'].unique())})" if with_cells else ""
            names.append(f"{estimator} after {method}{estimands}" if estimator else f"{method}{estimands}")
        more = f" and {len(names) - LISTED} more" if len(names) > LISTED else ""
        mark = "" if with_cells else f"†{numbers[text]} "
        yield f"{mark}Caution on {', '.join(names[:LISTED])}{more}: {text}"
