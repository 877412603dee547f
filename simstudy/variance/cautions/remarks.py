"""Cautions and what `auto` chose. They travel and are stored with the diagnostics, under names of this form."""

import json
from collections.abc import Iterable
from enum import IntFlag, auto
from typing import Any, NamedTuple

import pandas as pd

_PREFIX = "remark: "
CAUTION = "caution"
CHOICE = "choice"
# No factor can have a name with a space in it.
KIND = "remark kind"
TEXT = "remark text"
REMARK_COLUMNS = [KIND, "method", "estimand", "variance_estimator", TEXT]


class Effect(IntFlag):
    """What is wrong in a cell. A doubt with none, such as a leak of true values, is nothing that a run can see."""

    NONE = 0
    SMALL = auto()  # its variance
    LARGE = auto()
    UNCOVERED = auto()  # its intervals cover too seldom
    OVERCOVERED = auto()
    BIAS = auto()  # of its estimate
    LARGE_OR_SMALL = LARGE | SMALL  # a doubt has a series of evidence for each, in this order
    UNRELIABLE = LARGE | SMALL | UNCOVERED | OVERCOVERED


class Remark(NamedTuple):
    """It stands if the sum of its series over the replicates is positive."""

    kind: str
    estimand: str
    variance_estimator: str  # empty for a remark on the estimate itself
    text: str
    series: Any = 0  # the doubt's place among the likely causes, and that of this among its series of evidence
    effect: int = Effect.NONE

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
    found = (remark for name, total in sums if total > 0 and (remark := Remark.named(name)))
    standing: dict[tuple[Any, ...], Remark] = {}
    for remark in sorted(found, key=lambda remark: (*remark[:3], remark.series)):
        first = standing.get(remark[:4], remark)
        standing[remark[:4]] = first._replace(effect=first.effect | remark.effect)
    return list(standing.values())


def cautions_of(remarks: pd.DataFrame) -> pd.DataFrame:
    """From swept factors and REMARK_COLUMNS to the columns that users get."""
    cautions = remarks[remarks[KIND] == CAUTION].drop(columns=KIND)
    return cautions.rename(columns={TEXT: "caution"}).reset_index(drop=True)
