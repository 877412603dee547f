"""From a user's table to the columns that the engine computes on."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.files.column import DataTable
from simstudy.files.datasets import read_dataset
from simstudy.files.given_frame import DeclaredLevels, GivenFrame
from simstudy.files.meaning import interpret
from simstudy.files.reading import Roles
from simstudy.files.tables import read_table
from simstudy.language.identity import digest_of
from simstudy.language.options import at
from simstudy.study.schema import PopulationSpec
from simstudy.survey.columns import Columns, is_gap


def to_columns(table: pd.DataFrame) -> Columns:
    columns = {}
    for name, values in table.items():
        if pd.api.types.is_numeric_dtype(values):
            array = values.to_numpy(float, na_value=np.nan)
        else:
            array = values.astype("string").fillna("").to_numpy(str)
        columns[str(name)] = np.array(array)[None]
    return columns


def refuse_infinite(columns: Columns, names: Collection[str]) -> None:
    for name, values in columns.items():
        if name in names and values.dtype.kind == "f" and (count := np.isinf(values).sum()):
            raise InputError(f'the column "{name}" holds {count} infinite values')


@dataclass
class Frame:
    """The columns of a population's file that a study uses. A generated population has none."""

    columns: Columns = field(default_factory=dict)
    levels: DeclaredLevels = field(default_factory=dict)

    def __post_init__(self) -> None:
        whole = hashlib.sha256()
        self._digests = {}
        for name, values in self.columns.items():
            content = repr((name, values.dtype)).encode() + values.tobytes()
            content += repr(self.levels[name]).encode() if name in self.levels else b""
            whole.update(content)
            self._digests[name] = hashlib.sha256(content).hexdigest()
        self.digest = whole.hexdigest() if self.columns else ""

    @property
    def size(self) -> int:
        return next(iter(self.columns.values())).size

    def digest_for(self, roles: Roles) -> str:
        """Of what one part of the study reads, so that its stored results outlast a change to another part."""
        used = sorted(digest for name, digest in self._digests.items() if roles.everything or name in roles.names)
        return digest_of([self.size, used]) if self.columns else ""


def read_source(spec: PopulationSpec, folder: Path, roles: Roles) -> DataTable:
    with at("population"):
        if spec.data:
            return interpret(spec.data.stored(roles), spec.reading, roles)
        if spec.dataset is not None:
            with at("dataset"):
                stored = GivenFrame(read_dataset(spec.dataset), keep_categories=False).stored(roles)
                return interpret(stored, spec.reading, roles)
    try:
        return read_table(folder / str(spec.file), spec.reading, roles)
    except InputError as error:
        raise error.within("population.file") from None


def to_frame(table: DataTable, spec: PopulationSpec, roles: Roles) -> Frame:
    with at("population"):
        columns, kept = to_columns(table.frame), np.ones(len(table), bool)
        refuse_infinite(columns, roles.names)
        for name in spec.drop_incomplete:
            if name not in columns:
                raise unknown("variable", name, table.header, "drop_incomplete")
            kept &= ~is_gap(columns[name][0])
        if kept.sum() < 2:
            raise InputError(f"a population needs at least 2 rows, not {kept.sum()}", place="file")
    return Frame({name: np.ascontiguousarray(values[:, kept]) for name, values in columns.items()}, table.levels)
