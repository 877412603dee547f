"""From cells of text to columns of numbers or text, with gaps."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.errors import InputError
from simstudy.files.column import Column
from simstudy.files.error_cells import ERROR_CELL
from simstudy.files.numbers import NUMBER, Numerals, any_match, to_text
from simstudy.files.reading import DEFAULT_MARKERS, Reading, Roles
from simstudy.files.stored import StoredText

INFINITY = r"(?i)^[-+]?inf(inity)?$"


class TextColumns:
    def __init__(self, stored: StoredText, reading: Reading, roles: Roles) -> None:
        self._stored = stored
        self._reading = reading
        self._roles = roles
        self.notes: list[str] = []

    def cells(self, name: str, stored: pa.Array) -> tuple[pa.Array, pd.Series]:
        """Trimmed, with nulls for gaps; and the marker of each gap that has one."""
        cells = pc.utf8_trim_whitespace(stored)
        marked = pc.is_in(cells, pa.array(self._reading.markers(name, DEFAULT_MARKERS), cells.type))
        markers = to_text(cells.filter(marked)).set_axis(np.flatnonzero(marked))
        return pc.if_else(pc.or_(marked, pc.equal(cells, "")), None, cells), markers

    def column(self, name: str) -> Column:
        cells, markers = self.cells(name, self._stored.columns[name])
        roles = self._roles
        if name in roles.names:
            self._refuse_error_cells(name, cells, markers.unique().tolist())
        as_numbers = name in roles.numbers or bool(roles.literals.get(name, set()) - roles.quoted(name))
        values = self._with_infinities(name, cells) if as_numbers else self._numbers(name, cells, as_numbers)
        if values is None:
            return Column(to_text(cells), markers)
        column = Column(values, markers)
        if name not in roles.identifiers and not roles.quoted(name):
            return column
        spellings = pd.DataFrame({"value": values, "text": to_text(cells)}).dropna().drop_duplicates("text")
        if not as_numbers and (alike := _written_apart(spellings)):
            self.notes.append(f'"{name}" has both {alike[0]} and {alike[1]}, which are read as different codes.')
            return Column(to_text(cells), markers)
        if name in roles.identifiers and any_match(cells, r"\d[.,]\d{1,5}E\+(1[1-9]|[2-9]\d)"):
            self.notes.append(
                f'"{name}" has codes that a spreadsheet has rounded, as 1.23457E+11 is, so some may have been merged. '
                "Export the column again as text."
            )
        if roles.quoted(name):
            column.labels = dict(zip(spellings["value"].astype(float), spellings["text"], strict=True))
        return column

    def _refuse_error_cells(self, name: str, cells: pa.Array, markers: Sequence[str]) -> None:
        errors = pc.match_substring_regex(cells, f"^(?:{ERROR_CELL})$").fill_null(False)
        if errors.true_count:
            found = cells.filter(errors).unique().to_pylist()
            problem = f'"{name}" has the spreadsheet error {found[0]}, first in row {np.argmax(errors) + 1}'
            setting = self._reading.marker_setting(name, [*markers, *found])
            raise InputError(problem, f"Mend or recalculate those cells. If they are gaps, set {setting}.")
        if self._stored.hides_errors and cells.null_count > len(markers):
            self.notes.append("An error cell of this workbook would be read as a gap. Save it as .xlsx to find any.")

    def _with_infinities(self, name: str, cells: pa.Array) -> pd.Series | None:
        infinite = pc.match_substring_regex(cells, INFINITY).fill_null(False)
        values = self._numbers(name, pc.if_else(infinite, None, cells), as_numbers=True)
        if values is None or not infinite.true_count:
            return values
        values = values.astype(float)
        values[np.flatnonzero(infinite)] = [float(text) for text in cells.filter(infinite).to_pylist()]
        return values

    def _numbers(self, name: str, cells: pa.Array, as_numbers: bool) -> pd.Series | None:
        numerals = Numerals.of(cells)
        if numerals is None or (numerals.too_long if as_numbers else numerals.like_identifiers):
            return None
        if mark := self.decimal_mark(numerals):
            return numerals.values(mark)
        if name not in self._roles.names and not as_numbers:
            return None
        fault = "that read two ways" if len(numerals.marks) == 2 else "but its decimal marks disagree"
        if decimal := self._stored.decimal:
            fault = f'and not all of them fit the decimal mark "{decimal}"'
        example = cells.filter(pc.match_substring_regex(numerals.cells, "[.,]"))[0]
        setting = self._reading.setting("decimal", ",")
        hint = f"Remove any thousands separators, and name the decimal mark, as in {setting}."
        raise InputError(f'the column "{name}" has numbers such as {example} {fault}', hint)

    def decimal_mark(self, numerals: Numerals) -> str | None:
        mark = self._stored.decimal or numerals.decimal_mark(lambda: self._proven_marks, self._stored.separator)
        return mark if mark and mark in numerals.marks else None

    @cached_property
    def _proven_marks(self) -> set[str]:
        """Those of the columns that allow only one."""
        columns = self._stored.first_rows | self._stored.columns
        each = (Numerals.of(self.cells(name, cells)[0]) for name, cells in columns.items())
        return {numerals.marks for numerals in each if numerals and len(numerals.marks) == 1}


def _written_apart(spellings: pd.DataFrame) -> list[str]:
    """Two codes that are one number, as 10.1 and 10.10 are. 1 and 1.0 are one code."""
    alike = spellings[spellings["value"].duplicated(keep=False)]
    distinct = alike[~alike["text"].str.replace(r"[.,]0*$", "", regex=True).duplicated()]
    repeated = distinct[distinct["value"].duplicated(keep=False)]
    return repeated.sort_values("value", kind="stable")["text"].head(2).tolist()


def marker_numbers(markers: Sequence[str]) -> list[float]:
    return [
        float(marker.replace(",", "."))
        for marker in markers
        if re.fullmatch(f"{NUMBER}|{INFINITY[5:-1]}", marker, re.I)
    ]
