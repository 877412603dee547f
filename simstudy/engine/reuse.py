"""Taking finished work from the files of earlier settings, so that only what is new is computed."""

import json
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from simstudy.engine.layout import Task
from simstudy.engine.results import Results
from simstudy.engine.store import Manifest, Store


class Salvage:
    """A procedure's results depend on its digest, the source, the population and the replicate alone."""

    def __init__(self, store: Store, manifest: Manifest) -> None:
        self.store, self.manifest = store, manifest
        self._files: dict[tuple[str, int, bool], list[tuple[int, int, str]]] = defaultdict(list)
        for match in store.files(store.superseded):
            reference, source, _, population, first, stop = match.groups()
            self._files[source, int(population), bool(reference)].append((int(stop), int(first) - 1, match[0]))
        for files in self._files.values():
            files.sort()
        self._longest = max((stop - start for files in self._files.values() for stop, start, _ in files), default=0)
        self._read = lru_cache(maxsize=4)(Results.read)
        self._procedures: dict[str, set[str]] = defaultdict(set)
        for layout in manifest.layouts:
            self._procedures[layout.source].update(layout.procedures)
        self._absorbed: set[str] = set()

    def _overlapping(self, task: Task) -> Iterator[tuple[int, int, str]]:
        files = self._files.get((self.manifest.layouts[task.group].source, task.population, task.reference), [])
        low, high = (bisect_left(files, (limit,)) for limit in (task.start + 1, task.stop + self._longest))
        return (file for file in files[low:high] if file[1] < task.stop)

    def collect(self, task: Task) -> tuple[Results | None, np.ndarray | None]:
        """What earlier files hold of this task, and which (procedures, replicates) are still needed."""
        layout, results = self.manifest.layouts[task.group], None
        needed = np.ones((len(layout.procedures), task.size), bool)
        for stop, start, name in self._overlapping(task):
            if (old := self._read(self.store.superseded / name, stop - start)) is None:
                continue
            replicates = np.arange(max(start, task.start), min(stop, task.stop))
            for number, procedure in enumerate(layout.procedures):
                if procedure in old.rows and (taken := replicates[needed[number, replicates - task.start]]).size:
                    results = results or Results.empty(layout, task.size)
                    results.absorb(old, procedure, taken - task.start, taken - start)
                    needed[number, taken - task.start] = False
            limit = self.manifest["reference_replicates" if task.reference else "replicates"]
            if stop <= limit and old.rows.keys() <= self._procedures[layout.source]:
                self._absorbed.add(name)
        return (results, needed) if results else (None, None)

    def tidy(self) -> None:
        """After a complete run, delete the earlier files that it holds every result of."""
        for name in self._absorbed:
            (self.store.superseded / name).unlink()
        with suppress(OSError):
            self.store.superseded.rmdir()


def changes(earlier: Manifest, now: Manifest) -> list[str]:
    """The settings that differ between two runs."""

    def flat(value: Any, place: str) -> Iterator[tuple[str, str]]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield from flat(item, f"{place}.{key}" if place else key)
        elif not callable(value):
            yield place, json.dumps(value, default=str)

    def settings(manifest: Manifest) -> dict[str, str]:
        found = dict(flat(manifest["study"], "")) | dict(flat(manifest["set"], "factors"))
        found |= dict(flat(manifest["inputs"], "")) | {"the version of simstudy": manifest["versions"]["simstudy"]}
        return {place: value for place, value in found.items() if not value.startswith('"<')}

    old, new = settings(earlier), settings(now)
    return [place for place in new | old if old.get(place) != new.get(place)]
