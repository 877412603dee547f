"""Excel and OpenDocument workbooks. A sheet is read as text, so that titles and markers are treated as in a CSV."""

import csv
from contextlib import closing, suppress
from datetime import datetime, time
from io import StringIO
from pathlib import Path
from typing import Any

from simstudy.errors import InputError, unknown
from simstudy.files.delimited import split_table
from simstudy.files.error_cells import error_cells
from simstudy.files.optional import library
from simstudy.files.reading import Reading, Roles
from simstudy.files.stored import StoredText

WORKBOOKS = [".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"]


def read_workbook(path: Path, reading: Reading, roles: Roles) -> StoredText:
    decimal = reading.decimal or "."

    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e15 else repr(cell).replace(".", decimal)
        return str(cell).upper() if isinstance(cell, bool) else str(cell)

    rows, hides_errors = _sheet_rows(path, reading)
    out = StringIO()
    csv.writer(out, delimiter="\t", lineterminator="\n", quoting=csv.QUOTE_ALL).writerows(
        map(text, row) for row in rows
    )
    stored = split_table(StringIO(out.getvalue(), newline=None), "\t", reading, roles)
    stored.decimal, stored.hides_errors = decimal, hides_errors
    if roles.everything:
        count = len(next(iter(stored.columns.values())))
        header, *body = [row for row in rows if any(text(cell).strip() for cell in row)][-count - 1 :]
        positions = [position for position, cell in enumerate(header) if text(cell).strip()]
        stored.typed_cells = {name: [row[k] for row in body] for name, k in zip(stored.header, positions, strict=True)}
    return stored


def _sheet_rows(path: Path, reading: Reading) -> tuple[list[list[Any]], bool]:
    """And whether error cells may be among its empty ones."""
    calamine = library("python_calamine")
    try:
        with calamine.CalamineWorkbook.from_path(str(path)) as book:
            if reading.sheet is not None and reading.sheet not in book.sheet_names:
                raise unknown("sheet", reading.sheet, book.sheet_names)
            names = [reading.sheet] if reading.sheet else book.sheet_names
            filled = {name: sheet for name in names if (sheet := book.get_sheet_by_name(name)).height}
            if len(filled) > 1:
                hint = f"Name one, as in {reading.setting('sheet', next(iter(filled)))}."
                raise InputError(f"several sheets hold data: {', '.join(filled)}", hint)
            if not filled:
                return [], False
            ((name, sheet),) = filled.items()
            rows = sheet.to_python(skip_empty_area=False)
    except (calamine.CalamineError, OSError) as error:
        raise InputError(f"cannot read this as a workbook: {error}", "Save it again.") from None
    if path.suffix.lower() in (".xlsx", ".xlsm") and any(time() in row for row in rows):
        _restore_early_dates(path, name, rows)
    errors = error_cells(path, name)
    for row, column, shown in errors or []:
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = shown
    return [row[sheet.start[1] :] for row in rows], errors is None


def _restore_early_dates(path: Path, sheet: str, rows: list[list[Any]]) -> None:
    """The reader gives every date before 1900 as midnight."""
    with suppress(ImportError):
        import openpyxl

        with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
            for row, others in zip(rows, book[sheet].iter_rows(min_row=1, min_col=1, values_only=True), strict=False):
                for column, other in enumerate(others[: len(row)]):
                    if row[column] == time() and isinstance(other, datetime):
                        row[column] = other.date() if other.time() == time() else other
