"""Some of a file's columns as it holds them, before any is given a meaning."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pyarrow as pa

from simstudy.errors import InputError

Labels = dict[Any, str]  # by code


@dataclass
class StoredText:
    """Delimited text or a workbook. No cell is trimmed, and none is null."""

    header: list[str]
    columns: dict[str, pa.Array]
    first_rows: dict[str, pa.Array]  # of every column, which may show the decimal mark
    separator: str
    decimal: str | None
    row_names: pa.Array | None = None
    empty_lines: list[int] = field(default_factory=list)  # among the rows, which were left out
    typed_cells: dict[str, list[Any]] = field(default_factory=dict)  # a workbook's cells as Python objects
    guessed_encoding: str = ""
    hides_errors: bool = False  # a workbook whose error cells are read as empty


@dataclass
class StoredValues:
    """A file whose columns have types, or a DataFrame. `columns` hold floats or text."""

    header: list[str]
    columns: dict[str, pd.Series]
    labels: dict[str, Labels] = field(default_factory=dict)
    catalogued: set[str] = field(default_factory=set)  # the columns whose labels come from a SAS catalogue
    declared_gaps: dict[str, pd.Series] = field(default_factory=dict)  # the code of each, by row
    levels: dict[str, list[Any]] = field(default_factory=dict)  # of a DataFrame's categorical columns
    doubts: dict[str, str] = field(default_factory=dict)  # a note for each column that may not be what it seems


def refuse_duplicates(names: list[str]) -> None:
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(f'{count} columns are called "{name}"', "Give each column its own name.")
