"""Cautions and what `auto` chose. They travel and are stored with the diagnostics, under names of this form."""

import json
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

_PREFIX = "remark: "
CAUTION = "caution"
CHOICE = "choice"
# No factor can have a name with a space in it.
KIND = "remark kind"
TEXT = "remark text"
REMARK_COLUMNS = [KIND, "method", "estimand", "variance_estimator", TEXT]


class Remark(NamedTuple):
    """It stands if the sum of its series over the replicates is positive."""

    kind: str
    estimand: str
    variance_estimator: str  # empty for a remark on the estimate itself
    text: str
    series: int = 0  # tells apart several series of evidence for one text

    @property
    def name(self) -> str:
        return _PREFIX + json.dumps(self)

    def row(self, method: str) -> list[str]:
        """Under REMARK_COLUMNS."""
        return [self.kind, method, self.estimand, self.variance_estimator, self.text]

    @classmethod
    def named(cls, name: str) -> "Remark | None":
        """None for an ordinary diagnostic."""
        return cls(*json.loads(name.removeprefix(_PREFIX))) if name.startswith(_PREFIX) else None


def standing_remarks(sums: Iterable[tuple[str, float]]) -> list[Remark]:
    """From the sums of the diagnostics, by name."""
    remarks = (Remark.named(name) for name, total in sums if total > 0)
    return sorted({remark._replace(series=0) for remark in remarks if remark})


def cautions_of(remarks: pd.DataFrame) -> pd.DataFrame:
    """From swept factors and REMARK_COLUMNS to the columns that users get."""
    cautions = remarks[remarks[KIND] == CAUTION].drop(columns=KIND)
    return cautions.rename(columns={TEXT: "caution"}).reset_index(drop=True)
