"""Parquet files, and folders of them."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.errors import InputError
from simstudy.files.given_frame import plain_column
from simstudy.files.reading import Roles
from simstudy.files.stored import StoredValues, refuse_duplicates

PARQUET = [".parquet", ".pq"]


def read_parquet(path: Path, roles: Roles) -> StoredValues:
    try:
        if path.is_file():
            refuse_duplicates(pq.read_schema(path).names)
        dataset = pq.ParquetDataset(path)
        ranges = _named_ranges(dataset.schema)
        header = [*ranges, *(name for name in dataset.schema.names if not name.startswith("__index_level_"))]
        wanted = roles.select(header)
        table = dataset.read([name for name in wanted if name not in ranges])
        columns = {name: pd.Series(ranges[name]) if name in ranges else _column(table[name]) for name in wanted}
    except InputError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"cannot read this as Parquet: {error}", "Export the file again.") from None
    return StoredValues(header, columns)


def _named_ranges(schema: pa.Schema) -> dict[str, range]:
    """pandas stores a regular index by its ends alone."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    named = [index for index in indexes if isinstance(index, dict) and index["name"] not in (None, *schema.names)]
    return {str(index["name"]): range(index["start"], index["stop"], index["step"]) for index in named}


def _column(values: pa.ChunkedArray) -> pd.Series:
    kind = values.type
    if pa.types.is_integer(kind):
        return plain_column(values.to_pandas(types_mapper=pd.ArrowDtype))
    if pa.types.is_boolean(kind) and values.null_count:
        return values.to_pandas().astype("string")
    try:
        return plain_column(values.to_pandas())
    except (ValueError, OverflowError):  # a date that Python cannot hold
        return plain_column(values.cast(pa.string()).to_pandas())
