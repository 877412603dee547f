"""A run's folder: the manifest, Parquet files of replicates, and the summaries."""

import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import locket
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from simstudy.engine.layout import Layout, Task, tasks
from simstudy.engine.results import Results
from simstudy.errors import InputError, RunError

FORMAT_VERSION = 1
SUMMARIES = ["summary.csv", "diagnostics.csv"]
TEXT_COLUMNS = ["method", "estimand", "variance_estimator", "measure", "diagnostic"]
FILE_NAME = re.compile(r"(_?)([0-9a-f]{16})-([0-9a-f]{16})-(\d+)-(\d+)-(\d+)\.parquet")


class Manifest(dict[str, Any]):
    """The content of manifest.json."""

    def __init__(self, content: dict[str, Any]) -> None:
        super().__init__(content)
        self.layouts = [Layout.from_json(layout) for layout in self["layouts"]]
        if not all(re.fullmatch("[0-9a-f]{16}", layout.source) for layout in self.layouts):
            raise ValueError("a source is part of a file's name, so it must be a digest")

    def tasks(self) -> Iterator[Task]:
        return tasks(self.layouts, self["populations"], self["replicates"], self["reference_replicates"])

    def file(self, task: Task) -> str:
        return task.file(self.layouts[task.group])


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.current, self.superseded = folder / "replicates", folder / "superseded"

    def manifest(self) -> Manifest:
        try:
            content = json.loads((self.folder / "manifest.json").read_text(encoding="utf-8"))
            if (version := int(content["format_version"])) <= FORMAT_VERSION:
                return Manifest(content)
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError("not a stored run: it has no readable manifest.json", "", str(self.folder)) from None
        raise InputError(f"this run has format {version}; upgrade simstudy to open it", "", str(self.folder))

    def write(self, name: str, content: bytes) -> None:
        """Whole or not at all. Readers of Parquet folders skip the hidden temporary file."""
        target = self.folder / name
        temporary = target.with_name(f".{target.name}.partial")
        try:
            temporary.write_bytes(content)
            os.replace(temporary, target)
        except OSError as error:
            temporary.unlink(missing_ok=True)
            advice = "Finished work is kept; run the same command again once that is mended."
            raise RunError(f"cannot write {target}: {error.strerror}. {advice}") from None

    def write_manifest(self, manifest: Manifest, state: str) -> None:
        """`state` is "running", which a crash also leaves; "stopped", with partial summaries; or "complete"."""

        def entry(key: str, value: Any) -> str:
            text = json.dumps(value, indent=None if key == "layouts" else 1, default=_name, ensure_ascii=False)
            return f'"{key}": {text}'

        content = {"format_version": FORMAT_VERSION} | manifest | {"state": state}
        self.write("manifest.json", ("{\n" + ",\n".join(map(entry, content, content.values())) + "\n}\n").encode())

    @contextmanager
    def claim(self) -> Iterator[Manifest | None]:
        """Hold the folder for one run, and give its manifest if it has one. Other files are never written over."""
        ours, earlier = ["manifest.json", "replicates", "superseded", *SUMMARIES], None
        if taken := [name for name in ours if (self.folder / name).exists()]:
            try:
                earlier = self.manifest()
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
            yield earlier

    def begin(self, manifest: Manifest) -> None:
        """Start a run. Files of other settings move aside, and come back when their settings do."""
        self.write_manifest(manifest, "running")
        self.current.mkdir(exist_ok=True)
        for name in SUMMARIES:
            (self.folder / name).unlink(missing_ok=True)
        stale, spare = ({match[0] for match in self.files(folder)} for folder in (self.current, self.superseded))
        for name in map(manifest.file, manifest.tasks() if stale or spare else []):
            if name in spare and name not in stale:
                os.replace(self.superseded / name, self.current / name)
            stale.discard(name)
        for name in stale:
            self.superseded.mkdir(exist_ok=True)
            os.replace(self.current / name, self.superseded / name)

    @staticmethod
    def files(folder: Path) -> list[re.Match[str]]:
        return list(filter(None, map(FILE_NAME.fullmatch, sorted(os.listdir(folder)) if folder.is_dir() else [])))

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except (OSError, pa.ArrowException, ValueError):
            hint = "Run the study again with the same --out; finished work is reused."
            raise InputError(f"{name} is missing or damaged", hint, str(self.folder)) from None

    def results(self, manifest: Manifest, wanted: Callable[[Task], bool] = bool) -> Iterator[tuple[Task, Results]]:
        """The stored tasks, in order. Only an unfinished run may lack some."""
        for task in filter(wanted, manifest.tasks()):
            with self._reading(f"replicates/{manifest.file(task)}"):
                results = Results.read(self.current / manifest.file(task), task.size)
                if results is None and manifest["state"] == "complete":
                    raise ValueError
            if results:
                yield task, results

    def read_csv(self, name: str, swept: dict[str, list[Any]]) -> pd.DataFrame:
        with self._reading(name):
            return read_summary(self.folder / name, swept)

    def replicates(self, manifest: Manifest) -> pd.DataFrame:
        """All rows, in the order of scenario, population and replicate."""
        with self._reading("a file in replicates/"):
            paths = [self.current / manifest.file(task) for task in manifest.tasks() if not task.reference]
            paths = [path for path in paths if manifest["state"] == "complete" or path.exists()]
            tables = [pq.ParquetFile(path, page_checksum_verification=True).read() for path in paths]
        if not tables:
            raise InputError("no replicate has finished yet", place=str(self.folder))
        rows = pa.concat_tables(tables).to_pandas()
        keys = [pd.Index(levels).get_indexer(rows[name]) for name, levels in manifest["swept"].items()]
        return rows.take(np.lexsort([rows["replicate"], rows["population"], *keys[::-1]])).reset_index(drop=True)


def read_summary(path: Path, swept: dict[str, list[Any]]) -> pd.DataFrame:
    """A CSV file that `export` wrote. Arrow reads floats back to the last bit."""
    texts = [*TEXT_COLUMNS, *(factor for factor, levels in swept.items() if isinstance(levels[0], str))]
    types = dict.fromkeys(texts, pa.string()) | dict.fromkeys(["value", "mcse"], pa.float64())
    parse, convert = csv.ParseOptions(newlines_in_values=True), csv.ConvertOptions(column_types=types)
    table = csv.read_csv(path, parse_options=parse, convert_options=convert).to_pandas()
    # Labels that a spreadsheet would take for formulas are stored behind an apostrophe.
    for column in table.columns.intersection(texts):
        table[column] = table[column].str.replace(r"^'([\t\r]|\s*[-+=@])", r"\1", regex=True)
    return table


def _name(value: Any) -> str:
    """A function in a study that was given as a dict is recorded by its name."""
    return f"<{getattr(value, '__name__', type(value).__name__)}>" if callable(value) else str(value)
