"""A table whose columns have their meaning: numbers or text, gaps, and labels."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from simstudy.files.stored import Labels


@dataclass
class Column:
    values: pd.Series  # numbers or text
    markers: pd.Series = field(default_factory=pd.Series)  # by row, of each gap that was not an empty cell
    labels: Labels = field(default_factory=dict)
    shows_labels: bool = False  # the values are the labels, and not the codes
    levels: list[Any] | None = None  # in order, where it is declared a category

    @property
    def numeric(self) -> bool:
        return pd.api.types.is_numeric_dtype(self.values)

    def markers_found(self) -> list[str]:
        return self.markers.unique().tolist()


@dataclass
class DataTable:
    header: list[str]  # of the whole file
    columns: dict[str, Column]
    notes: list[str] = field(default_factory=list)  # on what may not be read as it was meant
    guessed_encoding: str = ""

    @property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: column.values for name, column in self.columns.items()})

    @property
    def levels(self) -> dict[str, list[Any]]:
        return {name: column.levels for name, column in self.columns.items() if column.levels is not None}

    def __len__(self) -> int:
        return max((len(column.values) for column in self.columns.values()), default=0)


def shown(value: Any) -> str:
    """A code or a level as a user would type it."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.16g}" if value.is_integer() and abs(value) <= 2**53 else f"{value:.15g}"
