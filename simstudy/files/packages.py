"""Workbooks, and the files of SAS, Stata and SPSS. Their readers are optional dependencies."""

import csv
import importlib
import unicodedata
from io import StringIO
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.errors import InputError, unknown

WORKBOOKS = [".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"]
STATISTICAL = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por"}


def _reader(path: Path, module: str) -> Any:
    if not path.is_file():
        raise InputError("cannot read this file: No such file or directory")
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.replace("_", "-")
        raise InputError(f"reading this needs {package}", f"Install it with: pip install {package}") from None


def sheet_as_text(path: Path, sheet: str | None, decimal: str) -> str:
    """Tab-separated, so that titles, empty rows and marks for missing are treated as in any text file."""
    calamine = _reader(path, "python_calamine")

    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e15 else repr(cell).replace(".", decimal)
        return str(cell).upper() if isinstance(cell, bool) else str(cell)

    try:
        with calamine.CalamineWorkbook.from_path(str(path)) as book:
            if sheet is not None and sheet not in book.sheet_names:
                raise unknown("sheet", sheet, book.sheet_names)
            sheets = {name: book.get_sheet_by_name(name) for name in ([sheet] if sheet else book.sheet_names)}
            filled = [name for name, own in sheets.items() if own.height]
            if len(filled) > 1:
                hint = f'Name one, as in population.sheet = "{filled[0]}".'
                raise InputError(f"several sheets hold data: {', '.join(filled)}", hint)
            rows = sheets[filled[0]].to_python() if filled else []
    except (calamine.CalamineError, OSError) as error:
        raise InputError(f"cannot read this as a workbook: {error}", "Save it again.") from None
    out = StringIO()
    csv.writer(out, delimiter="\t", lineterminator="\n").writerows(map(text, row) for row in rows)
    return out.getvalue()


def read_statistical(path: Path, encoding: str | None, value_labels: bool) -> pd.DataFrame:
    """Declared missing values are gaps. A column whose values all have labels becomes those labels."""
    pyreadstat, kind = _reader(path, "pyreadstat"), STATISTICAL[path.suffix.lower()]
    try:
        table, metadata = getattr(pyreadstat, f"read_{kind}")(str(path), **({"encoding": encoding} if encoding else {}))
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, TypeError) as error:
        hint = "Export it again, or name its encoding with population.encoding."
        raise InputError(f"cannot read this as a {path.suffix} file: {error}", hint) from None
    for name, labels in metadata.variable_value_labels.items() if value_labels else []:
        present = table[name].dropna().unique()
        if all(value in labels for value in present) and len({labels[value] for value in present}) == len(present):
            table[name] = table[name].map(labels)
    for name in table:
        if pd.api.types.infer_dtype(table[name]) in ("integer", "floating", "mixed-integer-float", "empty"):
            table[name] = pd.to_numeric(table[name])
        else:
            table[name] = table[name].astype("string").str.strip().str.normalize("NFC").replace("", pd.NA)
    return table.rename(columns=lambda name: unicodedata.normalize("NFC", name))
