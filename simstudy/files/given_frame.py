"""A user's DataFrame in the plain types that a file would give. The DataFrame itself is never changed."""

import math
from typing import Any

import pandas as pd
import pyarrow as pa

from simstudy.errors import InputError
from simstudy.files.reading import Roles
from simstudy.files.stored import StoredValues

DeclaredLevels = dict[str, list[Any]]  # of the categorical columns, in their own order
_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")


class GivenFrame:
    """`table` has the columns as floats or text, and rows numbered from 0."""

    def __init__(self, frame: pd.DataFrame, number: int = 0, keep_categories: bool = True) -> None:
        if frame.columns.nlevels > 1:
            raise InputError("the DataFrame's columns have several levels", "Give each column one name.")
        names = pd.Index(map(str, frame.columns))
        if names.has_duplicates:
            raise InputError(f'the DataFrame has two columns "{names[names.duplicated()][0]}"')
        self._number = number
        self.levels: DeclaredLevels = {}
        columns = {}
        for name, (_, values) in zip(names, frame.items(), strict=True):
            if isinstance(values.dtype, pd.ArrowDtype) and pa.types.is_dictionary(values.dtype.pyarrow_dtype):
                values = pa.array(values).to_pandas()
            if isinstance(values.dtype, pd.CategoricalDtype) and keep_categories:
                categories = plain_column(values.cat.categories.to_series())
                self.levels[name] = categories.tolist()
                columns[name] = categories.reindex(values.cat.codes.to_numpy()).reset_index(drop=True)
            else:
                columns[name] = plain_column(values)
        self.table = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))

    def stored(self, roles: Roles) -> StoredValues:
        header = list(self.table)
        return StoredValues(header, {name: self.table[name] for name in roles.select(header)}, levels=self.levels)

    def settings(self) -> dict[str, int]:
        """It tells a study's frames apart. Their content enters the setting as a file's does."""
        return {"DataFrame": self._number}


def plain_column(values: pd.Series) -> pd.Series:
    """Floats or text, numbered from 0."""
    values = values.reset_index(drop=True)
    if pd.api.types.is_complex_dtype(values):
        raise InputError(f'the column "{values.name}" holds complex numbers')
    if pd.api.types.infer_dtype(values) in ("integer", "decimal") and any(_too_long(end) for end in _ends(values)):
        return values.astype("string")  # Floats would merge such identifiers.
    if pd.api.types.is_numeric_dtype(values) or pd.api.types.infer_dtype(values) in _NUMBERS:
        if values.dtype == object:
            values = values.where(values.notna(), None).astype(float)
        return pd.Series(values.to_numpy(float, na_value=float("nan")))
    return values.astype("string")


def _too_long(number: Any) -> bool:
    return math.isfinite(number) and abs(int(number)) > 2**53


def _ends(values: pd.Series) -> list[Any]:
    known = values.dropna()
    return [known.min(), known.max()] if len(known) else []


def like(original: pd.Series, completed: pd.Series) -> pd.Series:
    """A completed column in the type that it had, where that can hold its new values. Both are numbered from 0."""
    if isinstance(original.dtype, pd.CategoricalDtype):
        codes = pd.Index(plain_column(original.cat.categories.to_series())).get_indexer(completed)
        fits = ((codes >= 0) | completed.isna()).all()
        return pd.Series(pd.Categorical.from_codes(codes, dtype=original.dtype)) if fits else completed
    known = completed.dropna()
    if pd.api.types.infer_dtype(original) == "boolean":
        return completed.astype("boolean").astype(original.dtype) if known.isin([0, 1]).all() else completed
    if pd.api.types.is_integer_dtype(original):
        try:
            if not pd.api.types.is_numeric_dtype(completed):
                return pd.Series([None if pd.isna(text) else int(text) for text in completed], dtype=original.dtype)
            return completed.astype(original.dtype)
        except (TypeError, ValueError):
            return completed.astype("Float64")
    return completed if original.dtype == object else completed.astype(original.dtype)
