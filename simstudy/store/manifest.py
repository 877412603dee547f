"""The content of manifest.json, and the names of the files that it lists."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from datetime import date, time
from typing import Any

from simstudy.engine.layout import Cell, Layout, ScenarioLabels, Task
from simstudy.language.identity import digest
from simstudy.plugins.loading import name_of

FORMAT_VERSION = 2
_FILE_NAME = re.compile(r"(_|reference-|)([0-9a-f]{16})-([0-9a-f]{16})-(\d+)-(\d+)-(\d+)\.parquet")
# A file is named by a digest of this text for each cell, so it is spelt out and must not change.
_CELL_TEXT = (
    "Cell(scenario={!r}, method={!r}, estimand={!r}, variance_estimator={!r}, "
    "component={!r}, procedure={!r}, position={!r})"
)


@dataclass(frozen=True)
class ReplicateFile:
    """What a file's name says of it. Its replicates are `start` to `stop`, counted from 0."""

    name: str
    reference: bool
    source: str
    layout: str
    population: int
    start: int
    stop: int

    @classmethod
    def named(cls, name: str) -> "ReplicateFile | None":
        """None for a file that is not ours."""
        if not (match := _FILE_NAME.fullmatch(name)):
            return None
        prefix, source, layout, population, first, stop = match.groups()
        return cls(name, bool(prefix), source, layout, int(population), int(first) - 1, int(stop))


class Manifest(dict[str, Any]):
    def __init__(self, content: dict[str, Any]) -> None:
        super().__init__(content)
        self.version = int(self.get("format_version", FORMAT_VERSION))
        self.layouts = [_layout_from_json(layout) for layout in self["layouts"]]
        for layout, nulls in zip(self.layouts, self.get("nulls", []), strict=False):
            layout.nulls = nulls
        if not all(re.fullmatch("[0-9a-f]{16}", layout.source) for layout in self.layouts):
            raise ValueError("a source is part of a file's name, so it must be a digest")
        self._digests = [_layout_digest(layout) for layout in self.layouts]

    def _counts(self, layout: Layout) -> dict[bool, int]:
        return {True: self["reference_replicates"], False: layout.replicates or self["replicates"]}

    def tasks(self) -> Iterator[Task]:
        """In the order in which summaries are merged."""
        for group, layout in enumerate(self.layouts):
            for population in range(1, self["populations"] + 1):
                for reference, count in self._counts(layout).items():
                    for start in range(0, count, layout.task_size):
                        yield Task(group, population, start, min(start + layout.task_size, count), reference)

    def wholes(self) -> Iterator[Task]:
        """All the replicates of each group on one population."""
        for group, layout in enumerate(self.layouts):
            yield from (Task(group, 1, 0, count, reference) for reference, count in self._counts(layout).items())

    def tasks_named(self, names: Iterable[str]) -> Iterator[Task]:
        """From the names of its own files."""
        groups = {f"{layout.source}-{self._digests[group]}": group for group, layout in enumerate(self.layouts)}
        for file in filter(None, map(ReplicateFile.named, names)):
            yield Task(groups[f"{file.source}-{file.layout}"], file.population, file.start, file.stop, file.reference)

    def folder(self, task: Task) -> str:
        return "reference" if task.reference and self.version > 1 else "replicates"

    def file(self, task: Task) -> str:
        prefix = ("_" if self.version == 1 else "reference-") if task.reference else ""
        numbers = f"{task.population:06d}-{task.start + 1:010d}-{task.stop}"
        return f"{prefix}{self.layouts[task.group].source}-{self._digests[task.group]}-{numbers}.parquet"

    def encode(self, state: str) -> bytes:
        """`state` is "running", which a crash also leaves; "stopped", with partial summaries; or "complete"."""
        entries = []
        for key, value in ({"format_version": FORMAT_VERSION} | self | {"state": state}).items():
            indent = None if key == "layouts" else 1
            entries.append(f'"{key}": {json.dumps(value, indent=indent, default=_name, ensure_ascii=False)}')
        return ("{\n" + ",\n".join(entries) + "\n}\n").encode()


def layout_to_json(layout: Layout) -> dict[str, Any]:
    return {key.name: getattr(layout, key.name) for key in fields(layout) if key.name != "nulls"}


def layout_entries(layouts: list[Layout]) -> dict[str, Any]:
    """Null values stand beside the layouts, where a reader that knows nothing of them passes them over."""
    nulls = [layout.nulls for layout in layouts]
    return {"layouts": list(map(layout_to_json, layouts))} | ({"nulls": nulls} if any(nulls) else {})


def _layout_from_json(data: dict[str, Any]) -> Layout:
    scenarios = [ScenarioLabels(*row) for row in data["scenarios"]]
    cells = [Cell(*row) for row in data["cells"]]
    return Layout(**data | {"scenarios": scenarios, "cells": cells})


def _layout_digest(layout: Layout) -> str:
    levels = [scenario.levels for scenario in layout.scenarios]
    cells = ", ".join(_CELL_TEXT.format(*cell) for cell in layout.cells)
    return digest(f"({layout.procedures}, {levels}, [{cells}])".encode())


def _name(value: Any) -> str:
    """A function or other object in a study that was given as a dict is recorded by its name."""
    return str(value) if isinstance(value, date | time) else f"<{name_of(value)}>"


def changes(earlier: Manifest, now: Manifest) -> list[str]:
    """The settings that differ between two runs."""
    old, new = _flat_settings(earlier), _flat_settings(now)
    return [place for place in new | old if old.get(place) != new.get(place)]


def _flat_settings(manifest: Manifest) -> dict[str, str]:
    found = dict(_flatten(manifest["study"], ""))
    found |= _flatten(manifest["set"], "factors")
    found |= _flatten(manifest["inputs"], "")
    found["the version of simstudy"] = manifest["versions"]["simstudy"]
    # A function is compared by its digest among the inputs, and not by its recorded name.
    return {place: value for place, value in found.items() if not value.startswith('"<')}


def _flatten(value: Any, place: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(item, f"{place}.{key}" if place else key)
    elif not callable(value):
        yield place, json.dumps(value, default=_name)
