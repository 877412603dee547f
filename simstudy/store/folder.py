"""A run's folder: the manifest, Parquet files of replicates, and the summaries."""

import errno
import json
import logging
import os
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from simstudy.engine.layout import LABELS, Task
from simstudy.engine.results import Results
from simstudy.errors import InputError, RunError
from simstudy.files.export import FORMULA_START, export
from simstudy.store.lock import LOCK_FILE, holding
from simstudy.store.manifest import FORMAT_VERSION, Manifest, ReplicateFile
from simstudy.store.parquet import read_results

log = logging.getLogger("simstudy")
KEPT = "Finished work is kept; run the same command again once that is mended."
UNSYNCED_FILES = 1000
SUMMARY_FILE = "summary.csv"
DIAGNOSTICS_FILE = "diagnostics.csv"
TEXT_COLUMNS = [*LABELS, "measure", "diagnostic"]


class _NewerFormat(InputError):
    """A later release stored this run."""


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._current = [folder / "replicates", folder / "reference"]
        self.superseded = folder / "superseded"
        self._unsynced: deque[Path] = deque()

    def manifest(self) -> Manifest:
        try:
            content = json.loads((self.folder / "manifest.json").read_text(encoding="utf-8"))
            version = int(content["format_version"])
            if version <= FORMAT_VERSION:
                return Manifest(content)
        except (OSError, ValueError, KeyError, TypeError):
            if self._lost_its_manifest():
                raise self._damaged("manifest.json") from None
            raise InputError("not a stored run: it has no readable manifest.json", "", str(self.folder)) from None
        raise _NewerFormat(f"this run has format {version}; upgrade simstudy to open it", "", str(self.folder))

    def _lost_its_manifest(self) -> bool:
        """Whether it is a run's folder all the same, whose manifest a crash has emptied, cut short or removed."""
        path = self.folder / "manifest.json"
        try:
            start = path.read_bytes().strip(b"\0 \n") if path.exists() else b""
        except OSError:
            return False
        opening = b'{\n"format_version": '
        ours = opening.startswith(start) or start.startswith(opening)
        return ours and bool(
            self.stored_names()
            or replicate_files(self.superseded)
            or (path.exists() and (self.folder / LOCK_FILE).exists())
        )

    def write(self, name: str, content: Any, at_once: bool = True) -> None:
        """Whole or not at all, and if `at_once` even through a power cut. No temporary file is among the Parquet."""
        target = self.folder / name
        temporary = self.folder / ".simstudy.partial"
        try:
            target.parent.mkdir(exist_ok=True)
            temporary.write_bytes(content)
            if at_once:
                _sync(temporary)
            os.replace(temporary, target)
        except OSError as error:
            temporary.unlink(missing_ok=True)
            raise RunError(f"cannot write {target}: {error.strerror}. {KEPT}") from None

    def write_manifest(self, manifest: Manifest, state: str) -> None:
        """That of a complete run vouches for its files, so they reach the disk before it."""
        if state == "complete":
            self.sync()
        self.write("manifest.json", manifest.encode(state))
        _sync_folder(self.folder)

    def path(self, manifest: Manifest, task: Task) -> Path:
        return self.folder / manifest.folder(task) / manifest.file(task)

    def stored_names(self) -> dict[str, Path]:
        """The folder of each file of replicates."""
        return {file.name: folder for folder in self._current for file in replicate_files(folder)}

    def write_task(self, manifest: Manifest, task: Task, content: Any) -> None:
        """A run does not wait for the disk. What a power cut spoils fails its checksums, and is computed again."""
        self.write(f"{manifest.folder(task)}/{manifest.file(task)}", content, at_once=False)
        self._unsynced.append(self.path(manifest, task))
        if len(self._unsynced) > UNSYNCED_FILES:
            self._sync_oldest()

    def _sync_oldest(self) -> None:
        path = self._unsynced.popleft()
        try:
            _sync(path)
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}. {KEPT}") from None

    def sync(self) -> None:
        while self._unsynced:
            self._sync_oldest()
        for folder in [*self._current, self.folder]:
            _sync_folder(folder)

    def write_spare(self, manifest: Manifest, part: Task, content: bytes) -> None:
        self.write(f"superseded/{manifest.file(part)}", content, at_once=False)

    def remove_spare(self, manifest: Manifest, part: Task) -> None:
        (self.superseded / manifest.file(part)).unlink(missing_ok=True)

    def write_summaries(self, summary: pd.DataFrame, diagnostics: pd.DataFrame) -> None:
        self.write(SUMMARY_FILE, export(summary, "csv").encode())
        self.write(DIAGNOSTICS_FILE, export(diagnostics, "csv").encode())

    @contextmanager
    def claim(self) -> Iterator[Manifest | None]:
        """Hold the folder for one run, and give its manifest if it has one. Other files are never written over."""
        ours = ["manifest.json", "replicates", "superseded", SUMMARY_FILE, DIAGNOSTICS_FILE]
        taken = [name for name in ours if (self.folder / name).exists()]
        earlier = None
        try:
            earlier = self.manifest() if taken else None
        except InputError as error:
            if isinstance(error, _NewerFormat) or not self._lost_its_manifest():
                hint = f"A run would write over its {taken[0]}. Choose another folder with --out."
                raise InputError(error.problem, hint, error.place) from None
            log.warning("%s has lost its manifest. The files that belong to this study are reused.", self.folder)
        with holding(self.folder):
            yield earlier

    def begin(self, manifest: Manifest) -> None:
        """Start a run. Files of other settings move aside, and come back when their settings do."""
        self.write_manifest(manifest, "running")
        (self.folder / "replicates").mkdir(exist_ok=True)
        for name in (SUMMARY_FILE, DIAGNOSTICS_FILE):
            (self.folder / name).unlink(missing_ok=True)
        stale = self.stored_names()
        if strays := sorted(path.name for path in self.folder.glob("replicates/*.parquet") if path.name not in stale):
            log.warning("replicates/%s is not of this run, but a reader of that folder would count it.", strays[0])
        spare = {file.name for file in replicate_files(self.superseded)}
        for task in manifest.tasks() if stale or spare else []:
            name = manifest.file(task)
            if not stale.pop(name, None) and name in spare:
                self.path(manifest, task).parent.mkdir(exist_ok=True)
                os.replace(self.superseded / name, self.path(manifest, task))
        for name, folder in stale.items():
            self.superseded.mkdir(exist_ok=True)
            os.replace(folder / name, self.superseded / name)

    def _damaged(self, name: str) -> InputError:
        hint = "Run the study again with the same --out; finished work is reused."
        return InputError(f"{name} is missing or damaged", hint, str(self.folder))

    def results(
        self, manifest: Manifest, tasks: Iterable[Task], required: bool = False
    ) -> Iterator[tuple[Task, Results]]:
        """Those of these tasks that are stored. Only an unfinished run may lack some, unless they are `required`."""
        for task in tasks:
            if results := read_results(self.path(manifest, task), task.size):
                yield task, results
            elif required or manifest["state"] == "complete":
                raise self._damaged(f"{manifest.folder(task)}/{manifest.file(task)}")

    def read_csv(self, name: str, swept: dict[str, list[Any]]) -> pd.DataFrame:
        try:
            return read_summary(self.folder / name, swept)
        except pa.ArrowCancelled:  # Arrow gives up at any signal, even a second Ctrl-C that is then ignored.
            return self.read_csv(name, swept)
        except (OSError, pa.ArrowException, ValueError):
            raise self._damaged(name) from None

    def replicates(self, manifest: Manifest) -> pd.DataFrame:
        """All rows, in the order of scenario, population and replicate."""
        paths = [self.path(manifest, task) for task in manifest.tasks() if not task.reference]
        if manifest["state"] != "complete":
            paths = [path for path in paths if path.exists()]
        if not paths:
            raise InputError("no replicate has finished yet", place=str(self.folder))
        try:
            tables = [pq.ParquetFile(path, page_checksum_verification=True).read() for path in paths]
        except (OSError, pa.ArrowException, ValueError):
            raise self._damaged("a file in replicates/") from None
        rows = pa.concat_tables(tables).to_pandas()
        positions = [pd.Index(levels).get_indexer(rows[factor]) for factor, levels in manifest["swept"].items()]
        order = np.lexsort([rows["replicate"], rows["population"], *reversed(positions)])
        return rows.take(order).reset_index(drop=True)


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
                raise


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows and some file systems cannot.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def replicate_files(folder: Path) -> list[ReplicateFile]:
    names = sorted(os.listdir(folder)) if folder.is_dir() else []
    return [file for name in names if (file := ReplicateFile.named(name))]


def read_summary(path: Path, swept: dict[str, list[Any]]) -> pd.DataFrame:
    """A CSV file that `export` wrote. Arrow reads floats back to the last bit."""
    texts = [*TEXT_COLUMNS, *(factor for factor, levels in swept.items() if isinstance(levels[0], str))]
    types = dict.fromkeys(texts, pa.string()) | dict.fromkeys(["value", "mcse"], pa.float64())
    table = csv.read_csv(
        path,
        parse_options=csv.ParseOptions(newlines_in_values=True),
        convert_options=csv.ConvertOptions(column_types=types),
    ).to_pandas()
    # Labels that a spreadsheet would take for formulas are stored behind an apostrophe.
    for column in table.columns.intersection(texts):
        table[column] = table[column].str.replace(f"^'({FORMULA_START.pattern})", r"\1", regex=True)
    return table
