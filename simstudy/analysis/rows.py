"""Rows that belong to scenarios, as a DataFrame with a column for each swept factor."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from simstudy.engine.layout import ScenarioLabels
from simstudy.study.factors import column_for


class ScenarioRow(NamedTuple):
    scenario: ScenarioLabels
    entries: list[Any]


def in_study_order(rows: Iterable[ScenarioRow], factors: Iterable[str], columns: list[str]) -> pd.DataFrame:
    ordered = sorted(rows, key=lambda row: row.scenario.number)
    names = [*(column_for(factor, columns) for factor in factors), *columns]
    return pd.DataFrame([[*row.scenario.levels.values(), *row.entries] for row in ordered], columns=names)
