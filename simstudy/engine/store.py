"""A run's folder: the manifest, Parquet files of replicates, and the summaries."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import locket
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from simstudy.engine.plan import Task
from simstudy.engine.task import DIAGNOSTICS_KEY, VALUES
from simstudy.errors import InputError

FORMAT_VERSION = 1
SUMMARIES = ["summary.csv", "diagnostics.csv"]
TEXT_COLUMNS = ["method", "estimand", "variance_estimator", "measure", "diagnostic"]


class Part(NamedTuple):
    """One task's results. Each of `values` is (cells, replicates)."""

    task: Task
    values: dict[str, np.ndarray]
    tallies: list[Any]


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.current, self.superseded = folder / "replicates", folder / "superseded"

    def manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.folder / "manifest.json").read_text(encoding="utf-8"))
            version = int(manifest["format_version"])
            manifest["versions"]["simstudy"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError("not a stored run: it has no readable manifest.json", "", str(self.folder)) from None
        if version > FORMAT_VERSION:
            raise InputError(f"this run has format {version}; upgrade simstudy to open it", "", str(self.folder))
        return manifest

    def write(self, name: str, content: bytes) -> None:
        """Whole or not at all. Readers of Parquet folders skip the hidden temporary file."""
        target = self.folder / name
        temporary = target.with_name(f".{target.name}.partial")
        temporary.write_bytes(content)
        os.replace(temporary, target)

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION} | manifest, indent=1, default=str)
        self.write("manifest.json", text.encode())

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Hold the folder for one run. Files that are not ours are never written over."""
        ours = ["manifest.json", "replicates", "superseded", *SUMMARIES]
        if taken := [name for name in ours if (self.folder / name).exists()]:
            try:
                self.manifest()
            except InputError as error:
                hint = f"A run would write over its {taken[0]}. Choose another folder with --out."
                raise InputError(error.problem, hint, error.place) from None
        with ExitStack() as stack:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locket.lock_file(str(self.folder / ".simstudy.lock"), timeout=0))
            except locket.LockError:
                raise InputError("another run is writing to this folder", "", str(self.folder)) from None
            except OSError as error:
                raise InputError(f"cannot write here: {error.strerror}", "", str(self.folder)) from None
            yield

    def begin(self, manifest: dict[str, Any]) -> int:
        """Start a run. Files of other settings move aside, and come back when their settings do.

        Returns how many moved aside.
        """
        self.write_manifest(manifest | {"complete": False})
        self.current.mkdir(exist_ok=True)
        for name in SUMMARIES:
            (self.folder / name).unlink(missing_ok=True)
        wanted = set(manifest["files"])
        stale = [path for path in self.current.glob("*-*-*-*.parquet") if path.name not in wanted]
        for path in stale:
            self.superseded.mkdir(exist_ok=True)
            os.replace(path, self.superseded / path.name)
        for path in self.superseded.glob("*.parquet"):
            if path.name in wanted:
                os.replace(path, self.current / path.name)
        return len(stale)

    def part(self, task: Task) -> Part | None:
        """A task's stored results, or None where the file is absent or damaged."""
        shape = (len(task.group.cells), task.stop - task.start)
        try:
            with pq.ParquetFile(self.current / task.file, page_checksum_verification=True) as file:
                table = file.read(VALUES, use_threads=False)
                values = {name: table[name].to_numpy().reshape(shape) for name in VALUES}
                return Part(task, values, json.loads(file.metadata.metadata[DIAGNOSTICS_KEY]))
        except (OSError, pa.ArrowException, ValueError, KeyError):
            return None

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except (OSError, pa.ArrowException, ValueError):
            hint = "Run the study again with the same --out; finished work is reused."
            raise InputError(f"{name} is missing or damaged", hint, str(self.folder)) from None

    def read_csv(self, name: str, swept: dict[str, list[Any]]) -> pd.DataFrame:
        texts = [*TEXT_COLUMNS, *(factor for factor, levels in swept.items() if isinstance(levels[0], str))]
        with self._reading(name):
            # Arrow reads floats back to the last bit.
            types = dict.fromkeys(texts, pa.string()) | dict.fromkeys(["value", "mcse"], pa.float64())
            parse, convert = csv.ParseOptions(newlines_in_values=True), csv.ConvertOptions(column_types=types)
            table = csv.read_csv(self.folder / name, parse_options=parse, convert_options=convert).to_pandas()
        # Labels that a spreadsheet would take for formulas are stored behind an apostrophe.
        for column in table.columns.intersection(texts):
            table[column] = table[column].str.replace(r"^'([\t\r]|\s*[-+=@])", r"\1", regex=True)
        return table

    def replicates(self, manifest: dict[str, Any]) -> pd.DataFrame:
        """All rows, in the order of scenario, population and replicate."""
        with self._reading("a file in replicates/"):
            paths = [self.current / Path(name).name for name in manifest["files"] if name[0] != "_"]
            tables = [pq.ParquetFile(path, page_checksum_verification=True).read() for path in paths]
        rows = pa.concat_tables(tables).to_pandas()
        keys = [pd.Index(levels).get_indexer(rows[name]) for name, levels in manifest["swept"].items()]
        return rows.take(np.lexsort([rows["replicate"], rows["population"], *keys[::-1]])).reset_index(drop=True)
