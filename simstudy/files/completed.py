"""Writing a user's file again with its gaps filled. Every other cell stays as it was, as far as the format allows."""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.files.column import Column, DataTable
from simstudy.files.error_cells import NOT_CALCULATED
from simstudy.files.meaning import interpret
from simstudy.files.numbers import Numerals, any_match, to_text
from simstudy.files.parquet import PARQUET
from simstudy.files.reading import Reading, Roles
from simstudy.files.statistical import STATISTICAL, read_package
from simstudy.files.stored import StoredText, StoredValues
from simstudy.files.tables import read_stored
from simstudy.files.text_columns import TextColumns
from simstudy.files.writing import format_of, legal_names, replacing, write_table

ROW_NAMES = "row_names"


@dataclass
class Additions:
    """To `copies` of a file, which are stacked."""

    copies: int
    filled: pd.DataFrame  # the imputed values of its own columns, with gaps elsewhere
    added: pd.DataFrame

    def stack(self, original: pd.DataFrame) -> pd.DataFrame:
        return original.iloc[np.tile(np.arange(len(original)), self.copies)].reset_index(drop=True)


@dataclass
class SampleFile:
    """A file, and the columns of it that were read."""

    path: Path
    reading: Reading
    table: DataTable

    def stored(self) -> StoredText | StoredValues:
        reading = replace(self.reading, encoding=self.table.guessed_encoding or self.reading.encoding)
        return read_stored(self.path, reading, Roles(everything=True))

    def values(self) -> pd.DataFrame:
        """Every column as numbers or text. In one that was not used, no text is a gap and no two codes are merged."""
        stored = self.stored()
        everything = Roles(identifiers=set(stored.header), everything=True)
        columns = interpret(stored, replace(self.reading, missing={}), everything).columns
        if isinstance(stored, StoredText):
            for name, column in columns.items():
                if not column.numeric or column.values.isna().all():
                    column.values = to_text(stored.columns[name]).replace("", pd.NA)
        frame = pd.DataFrame({name: _whole_if_so(own.values) for name, own in (columns | self.table.columns).items()})
        if self.path.suffix.lower() in PARQUET:
            for name, values in pq.read_table(self.path).to_pandas(ignore_metadata=True).items():
                if pd.api.types.infer_dtype(values) == "boolean" and name in frame:
                    frame[name] = values.astype("boolean")
        if isinstance(stored, StoredText) and stored.row_names is not None and ROW_NAMES not in frame:
            frame.insert(0, ROW_NAMES, to_text(stored.row_names))
        return frame


def _whole_if_so(values: pd.Series) -> pd.Series:
    """So that 3 is not written as 3.0."""
    known = values.dropna()
    whole = values.dtype == float and ((known % 1 == 0) & (known.abs() <= 2**53)).all()
    return values.astype("Int64") if whole else values


def write_completed(source: SampleFile, additions: Additions, target: Path) -> list[str]:
    """Returns the notes."""
    suffix, kind = source.path.suffix.lower(), format_of(target)
    renamed = legal_names(additions.added.columns, source.table.header, kind)
    additions = replace(additions, added=additions.added.rename(columns=renamed))
    notes = [f'A {target.suffix} file cannot have the column "{old}", so it is {new}.' for old, new in renamed.items()]
    if suffix in PARQUET and kind == "parquet":
        with replacing(target) as path:
            pq.write_table(_in_arrow(source, additions), path)
        return []
    if suffix in STATISTICAL and kind == STATISTICAL[suffix]:
        frame, options = _in_own_package(source, additions)
        return notes + write_table(_joined(frame, additions.added), target, **options)
    stored = None if suffix in (*PARQUET, *STATISTICAL) else source.stored()
    if isinstance(stored, StoredText) and kind == "text":
        frame = _as_written(stored, source, additions)
    elif isinstance(stored, StoredText) and stored.typed_cells and kind == "xlsx":
        frame = completed_frame(pd.DataFrame(stored.typed_cells, dtype=object), additions)
    else:
        frame = completed_frame(source.values(), additions)
    if isinstance(stored, StoredText) and any(any_match(cells, NOT_CALCULATED) for cells in stored.columns.values()):
        notes.append(f"Formulas that were never calculated are written as {NOT_CALCULATED}.")
    return notes + write_table(_joined(frame, additions.added), target)


def completed_frame(original: pd.DataFrame, additions: Additions) -> pd.DataFrame:
    frame = additions.stack(original)
    for name, filled in additions.filled.items():
        own = frame[name] if frame[name].dtype == object else frame[name].astype(filled.dtype)
        frame[name] = own.where(filled.isna(), filled)
    return frame


def _joined(frame: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([frame, added], axis=1)


def _as_written(stored: StoredText, source: SampleFile, additions: Additions) -> pd.DataFrame:
    """The cells' own text, but with decimal points."""
    text = TextColumns(stored, source.reading, Roles())
    columns = {} if stored.row_names is None else {"": stored.row_names}
    for name, cells in stored.columns.items():
        numerals = Numerals.of(text.cells(name, cells)[0])
        with_commas = numerals and text.decimal_mark(numerals) == ","
        columns[name] = numerals.with_points(",").fill_null(cells) if numerals and with_commas else cells
    original = pd.DataFrame({name: cells.to_pandas() for name, cells in columns.items()})
    filled = {str(name): _written(values, source.table.columns[str(name)]) for name, values in additions.filled.items()}
    return completed_frame(original, replace(additions, filled=pd.DataFrame(filled)))


def _written(values: pd.Series, column: Column) -> pd.Series:
    """As the column's other values are: TRUE for 1, and 3 for 3.0."""
    if not column.numeric:
        return values
    known = values.dropna().unique().tolist()
    labels = column.labels if all(value in column.labels for value in known) else {}
    return values.map({value: labels.get(value, repr(value).removesuffix(".0")) for value in known}).astype("string")


def _in_own_package(source: SampleFile, additions: Additions) -> tuple[pd.DataFrame, dict[str, Any]]:
    """With its codes, and what the writer needs to keep its labels, formats and declared missing values."""
    original, metadata = read_package(source.path, source.reading, disable_datetime_conversion=True)
    own_names = dict(zip(source.table.header, original, strict=True))
    filled = {}
    for name, values in additions.filled.items():
        column = source.table.columns[str(name)]
        if column.shows_labels and column.labels:
            present = set(original[own_names[str(name)]].dropna())
            values = values.map({label: code for code, label in column.labels.items() if code in present})
        filled[own_names[str(name)]] = values
    frame = completed_frame(
        original.astype(dict.fromkeys(filled, object)), replace(additions, filled=pd.DataFrame(filled))
    )
    frame[list(filled)] = frame[list(filled)].infer_objects()
    formats = {name: own for name, own in metadata.original_variable_types.items() if own and name not in filled}
    options = {"file_label": metadata.file_label or "", "column_labels": metadata.column_names_to_labels}
    options |= {"variable_format": formats, "variable_value_labels": metadata.variable_value_labels}
    options |= {"missing_ranges": metadata.missing_ranges, "missing_user_values": metadata.missing_user_values}
    options |= {"variable_measure": metadata.variable_measure}
    return frame, options


def _in_arrow(source: SampleFile, additions: Additions) -> pa.Table:
    original = pq.read_table(source.path)
    table = pa.concat_tables([original] * additions.copies)
    for name, filled in additions.filled.items():
        read = additions.stack(source.table.columns[str(name)].values.to_frame()).iloc[:, 0]
        values = pa.array(read.where(filled.isna(), filled))
        with suppress(pa.ArrowException):  # Its type is kept if that holds the new values.
            in_own_type = values.cast(table.schema.field(name).type)
            values = (
                in_own_type
                if pa.types.is_floating(in_own_type.type) or in_own_type.cast(values.type) == values
                else values
            )
        table = table.set_column(table.schema.get_field_index(name), name, values)
    for name, values in additions.added.items():
        table = table.append_column(name, pa.array(values))
    if about := original.schema.pandas_metadata:
        about["columns"] = [entry for entry in about["columns"] if entry["name"] not in additions.filled]
        about["index_columns"] = [
            own for own in about["index_columns"] if additions.copies == 1 or isinstance(own, str)
        ]
        table = table.replace_schema_metadata(original.schema.metadata | {b"pandas": json.dumps(about).encode()})
    return table
