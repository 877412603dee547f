"""Reading a user's table, in whichever format its extension names."""

from pathlib import Path

import pandas as pd

from simstudy.errors import InputError
from simstudy.files.column import DataTable, shown
from simstudy.files.delimited import read_delimited
from simstudy.files.meaning import interpret
from simstudy.files.numbers import to_text
from simstudy.files.parquet import PARQUET, read_parquet
from simstudy.files.reading import Reading, Roles
from simstudy.files.statistical import STATISTICAL, read_statistical
from simstudy.files.stored import StoredText, StoredValues
from simstudy.files.text_columns import TextColumns
from simstudy.files.workbooks import WORKBOOKS, read_workbook

UNSUPPORTED = [".rds", ".rdata", ".rda", ".gz", ".zip", ".json", ".feather"]


def read_stored(path: Path, reading: Reading, roles: Roles) -> StoredText | StoredValues:
    if (suffix := path.suffix.lower()) in UNSUPPORTED:
        raise InputError("this kind of file cannot be read", "Save it as CSV or Parquet.")
    if suffix == ".sas7bcat":
        raise InputError(
            "a catalogue holds labels and no data", "Name the .sas7bdat file, and keep this one beside it."
        )
    if reading.sheet is not None and suffix not in WORKBOOKS:
        raise InputError("only a workbook has sheets")
    if not path.exists():
        raise InputError("cannot read this file: No such file or directory")
    if suffix in PARQUET:
        return read_parquet(path, roles)
    if suffix in STATISTICAL:
        return read_statistical(path, reading, roles)
    if reading.decimal not in (None, ".", ","):
        raise InputError(f'"{reading.decimal}" is not a decimal mark', 'It is "." or ",".')
    return read_workbook(path, reading, roles) if suffix in WORKBOOKS else read_delimited(path, reading, roles)


def read_table(path: Path, reading: Reading, roles: Roles) -> DataTable:
    try:
        table = interpret(read_stored(path, reading, roles), reading, roles)
    except InputError as error:
        raise error.within(str(path)) from None
    table.notes = [f"{path}: {note}" for note in table.notes]
    return table


def read_as_text(path: Path) -> pd.DataFrame:
    """Every column, with its numbers as they are written."""
    reading, roles = Reading(), Roles(everything=True)
    try:
        stored = read_stored(path, reading, roles)
    except InputError as error:
        raise InputError(error.problem, "" if "population." in error.hint else error.hint, str(path)) from None
    if isinstance(stored, StoredValues):
        return interpret(stored, reading, roles).frame.map(shown, na_action="ignore").astype("string")
    text = TextColumns(stored, reading, roles)
    return pd.DataFrame({name: to_text(text.cells(name, cells)[0]) for name, cells in stored.columns.items()})
