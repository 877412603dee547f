"""From a user's table to the columns that the engine computes on."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.files.datasets import read_dataset
from simstudy.files.tables import read_table
from simstudy.language.options import at
from simstudy.study.schema import PopulationSpec
from simstudy.survey.population import is_gap

Columns = dict[str, np.ndarray]


def to_columns(table: pd.DataFrame) -> Columns:
    """Floats with NaN for a gap, or text with "" for one, each shaped (1, units)."""
    columns = {}
    for name, values in table.items():
        if pd.api.types.is_numeric_dtype(values):
            array = values.to_numpy(float, na_value=np.nan)
            if np.isinf(array).any():
                raise InputError(f'the column "{name}" holds {np.isinf(array).sum()} infinite values')
        else:
            array = values.astype("string").fillna("").to_numpy(str)
        columns[str(name)] = np.array(array)[None]
    return columns


def _read_source(spec: PopulationSpec, folder: Path) -> pd.DataFrame:
    if spec.data:
        return spec.data.table
    try:
        if spec.dataset is not None:
            return read_dataset(spec.dataset)
        options = spec.model_dump(include={"encoding", "separator", "decimal", "sheet", "value_labels"})
        return read_table(folder / str(spec.file), **options)
    except InputError as error:
        raise error.within("population.file" if spec.dataset is None else "population.dataset") from None


def read_frame(spec: PopulationSpec, folder: Path) -> tuple[Columns, str]:
    """The population file's columns, and a digest of their content."""
    if spec.size is not None:
        return {}, ""
    table = _read_source(spec, folder)
    with at("population"):
        columns, kept = to_columns(table), np.ones(len(table), bool)
        for name in spec.drop_incomplete:
            if name not in columns:
                raise unknown("variable", name, columns, "drop_incomplete")
            kept &= ~is_gap(columns[name][0])
        if kept.sum() < 2:
            raise InputError(f"a population needs at least 2 rows, not {kept.sum()}", place="file")
    columns = {name: np.ascontiguousarray(values[:, kept]) for name, values in columns.items()}
    digest = hashlib.sha256()
    for name, values in columns.items():
        digest.update(repr((name, values.dtype)).encode() + values.tobytes())
    return columns, digest.hexdigest()


class CompleteColumns(Columns):
    """A population's columns. One that has gaps is an error when the study first uses it."""

    def __init__(self, frame: Columns) -> None:
        super().__init__(frame)
        self.gaps = {name: int(is_gap(values).sum()) for name, values in frame.items()}

    def __getitem__(self, name: str) -> np.ndarray:
        if count := self.gaps.get(name):
            hint = f'To leave those rows out, add "{name}" to the list drop_incomplete in [population].'
            raise InputError(f'"{name}" is missing in {count} rows of the population', hint)
        return super().__getitem__(name)
