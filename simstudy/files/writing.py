"""Writing a table in the format that a file's extension names."""

import inspect
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.errors import InputError
from simstudy.files.export import inert
from simstudy.files.optional import library
from simstudy.files.parquet import PARQUET
from simstudy.files.statistical import STATISTICAL
from simstudy.files.tables import UNSUPPORTED
from simstudy.files.workbooks import WORKBOOKS

_FORMATS = dict.fromkeys(PARQUET, "parquet") | {".xlsx": "xlsx"}
_FORMATS |= {suffix: STATISTICAL[suffix] for suffix in (".sav", ".zsav", ".dta", ".xpt")}
_LIBRARIES = {"xlsx": "openpyxl"} | dict.fromkeys(["sav", "dta", "xport"], "pyreadstat")
SHEET_ROWS = 1_048_575
# What may not stand in a column's name, and its most bytes.
_NAME_RULES = {"dta": (r"\W+", 32), "sav": (r"[^\w.@#$]+", 64), "xport": (r"[^A-Za-z0-9_]+", 32)}


def format_of(path: Path) -> str:
    """An extension that names no format gets text. It fails now if the file could not be written."""
    suffix = path.suffix.lower()
    if suffix not in _FORMATS and suffix in (*WORKBOOKS, *STATISTICAL, *UNSUPPORTED):
        raise InputError("this kind of file cannot be written", f"Use .csv, .tsv, {', '.join(_FORMATS)}.", str(path))
    if path.is_dir() or not path.parent.is_dir():
        raise InputError("this is a folder, or is in one that does not exist", place=str(path))
    kind = _FORMATS.get(suffix, "text")
    if kind in _LIBRARIES:
        library(_LIBRARIES[kind])
    return kind


def legal_names(names: Iterable[str], others: Iterable[str], kind: str) -> dict[str, str]:
    """New names for those that this format does not allow, beside the `others` of the file. Case does not count."""
    if kind not in _NAME_RULES:
        return {}
    illegal, most = _NAME_RULES[kind]

    def mended(name: str, suffix: str = "") -> str:
        word = "_".join(filter(None, re.split(illegal, name)))
        word = word if word[:1].isalpha() else f"v{word}"
        return word.encode()[: most - len(suffix)].decode(errors="ignore") + suffix

    taken, renamed = {name.lower() for name in others}, {}
    for name in sorted(names, key=lambda own: mended(own) != own):
        new, number = mended(name), 1
        while new.lower() in taken:
            number += 1
            new = mended(name, f"_{number}")
        taken.add(new.lower())
        if new != name:
            renamed[name] = new
    return renamed


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Where to write, so that a failure leaves any earlier file whole."""
    if target.exists() and not target.is_file():  # a device or a pipe
        yield target
        return
    target = target.resolve()
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".simstudy-") as folder:
        yield Path(folder, target.name)
        os.replace(Path(folder, target.name), target)


def write_table(frame: pd.DataFrame, target: Path, **of_package: Any) -> list[str]:
    """Returns the notes. `of_package` has labels and formats, for the writers that take them."""
    kind = format_of(target)
    with replacing(target) as path:
        if kind == "text":
            return _write_text(frame, path, "\t" if target.suffix.lower() in (".tsv", ".tab") else ",")
        if kind == "parquet":
            frame.to_parquet(path, index=False)
        elif kind == "xlsx":
            _write_workbook(frame, path)
        else:
            _write_package(frame, path, kind, of_package | {"compress": target.suffix.lower() == ".zsav"})
    return []


def _write_text(frame: pd.DataFrame, path: Path, separator: str) -> list[str]:
    safe = inert(frame)
    safe.to_csv(path, sep=separator, index=False, lineterminator="\n", encoding="utf-8")
    changed = [
        str(name)
        for name, own in zip(frame, safe, strict=True)
        if not frame[name].astype("string").equals(safe[own].astype("string"))
    ]
    if not changed:
        return []
    return [f"In {', '.join(changed)}, text that a spreadsheet would run is written after an apostrophe."]


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    openpyxl = library("openpyxl")
    if len(frame) > SHEET_ROWS:
        raise InputError(f"a sheet holds {SHEET_ROWS:,} rows, not {len(frame):,}", "Write CSV or Parquet.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("completed")

    def cell(value: Any) -> Any:
        if isinstance(value, float) and abs(value) == float("inf"):
            value = str(value)
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = openpyxl.cell.WriteOnlyCell(sheet, value)
        text.data_type = "s"  # and never a formula
        return text if value else None

    try:
        for row in [frame.columns, *frame.astype(object).itertuples(index=False)]:
            sheet.append([cell(value) for value in row])
    except openpyxl.utils.exceptions.IllegalCharacterError:
        raise InputError("a workbook cannot hold control characters", "Write CSV or Parquet.") from None
    book.save(path)


def _write_package(frame: pd.DataFrame, path: Path, kind: str, options: dict[str, Any]) -> None:
    pyreadstat = library("pyreadstat")
    write = getattr(pyreadstat, f"write_{kind}")
    taken = {key: value for key, value in options.items() if key in inspect.signature(write).parameters}
    nullable = {name: float for name, own in frame.items() if isinstance(own.dtype, pd.Int64Dtype | pd.BooleanDtype)}
    try:
        write(frame.astype(nullable), str(path), **taken)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise InputError(f"cannot write this as a {path.suffix} file: {error}", "Write CSV or Parquet.") from None
