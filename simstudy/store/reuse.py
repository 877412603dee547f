"""Taking finished work from the files of earlier settings, so that only what is new is computed."""

from bisect import bisect_left
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter

import numpy as np

from simstudy.engine.layout import Task
from simstudy.engine.results import Results
from simstudy.store.folder import Store, replicate_files
from simstudy.store.manifest import Manifest, ReplicateFile
from simstudy.store.parquet import read_results

_STOP = attrgetter("stop")


@dataclass
class Reusable:
    """What earlier files hold of one task."""

    results: Results | None
    needed: np.ndarray  # (procedures, replicates) that they lack


class EarlierResults:
    """A procedure's results depend on its digest, the source, the population and the replicate alone."""

    def __init__(self, store: Store, manifest: Manifest) -> None:
        self._folder = store.superseded
        self._manifest = manifest
        files = sorted(replicate_files(self._folder), key=attrgetter("stop", "start"))
        self._longest = max((file.stop - file.start for file in files), default=0)
        self._files: dict[tuple[str, int, bool], list[ReplicateFile]] = defaultdict(list)
        for file in files:
            self._files[file.source, file.population, file.reference].append(file)
        self._read = lru_cache(maxsize=4)(read_results)
        self._procedures: dict[str, set[str]] = defaultdict(set)  # of this run, by source
        for layout in manifest.layouts:
            self._procedures[layout.source].update(layout.procedures)
        self._absorbed: set[str] = set()

    def _overlapping(self, task: Task) -> list[ReplicateFile]:
        source = self._manifest.layouts[task.group].source
        files = self._files.get((source, task.population, task.reference), [])
        low = bisect_left(files, task.start + 1, key=_STOP)
        high = bisect_left(files, task.stop + self._longest, key=_STOP)
        return [file for file in files[low:high] if file.start < task.stop]

    def collect(self, task: Task) -> Reusable:
        layout = self._manifest.layouts[task.group]
        planned = self._manifest["reference_replicates" if task.reference else "replicates"]
        found = Reusable(None, np.ones((len(layout.procedures), task.size), bool))
        for file in self._overlapping(task):
            stored = self._read(self._folder / file.name, file.stop - file.start)
            if stored is None:
                continue
            common = np.arange(max(file.start, task.start), min(file.stop, task.stop))
            for procedure, needed in zip(layout.procedures, found.needed, strict=True):
                taken = common[needed[common - task.start]]
                if procedure in stored.rows and taken.size:
                    found.results = found.results or Results.empty(layout, task.size)
                    found.results.absorb(stored, procedure, taken - task.start, taken - file.start)
                    needed[taken - task.start] = False
            if file.stop <= planned and stored.rows.keys() <= self._procedures[layout.source]:
                self._absorbed.add(file.name)
        return found

    def tidy(self) -> None:
        """After a complete run, delete the earlier files that it holds every result of."""
        for name in self._absorbed:
            (self._folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            self._folder.rmdir()
