"""Finding what a study brings of its own: functions in Python and R, estimator objects and DataFrames."""

import re
from datetime import date, time
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.errors import InputError
from simstudy.files.given_frame import GivenFrame
from simstudy.files.text import read_text
from simstudy.language.options import at
from simstudy.plugins.function import Plugin
from simstudy.plugins.learners.building import EstimatorObject, is_estimator_part
from simstudy.plugins.loading import CallablePlugin, FilePlugin, name_of, python_sources
from simstudy.plugins.pickling import by_value, digest_of_object
from simstudy.plugins.r.function import RPlugin
from simstudy.plugins.travelling_files import NO_FILES

REFERENCE = re.compile(r"([^\n]+\.py):(\w+)", re.IGNORECASE)
R_REFERENCE = re.compile(r"([^\n]+\.R):([\w.]+)", re.IGNORECASE)
R_KEYS = (
    "impute",
    "step",
    "variance",
    "estimator",
    "function",
    "mechanism",
    "generator",
)  # where that names a function
_SOURCED = re.compile(r"""^[^#\n]*?\bsource\(\s*(?:file\s*=\s*)?["']([^"']+)["']""", re.MULTILINE)


class Loader:
    """Replaces each of them by an object that has a canonical form, and that can be sent to a worker."""

    def __init__(self, folder: Path, files: list[str]) -> None:
        self._folder = folder
        with at("files"):
            self._files = NO_FILES.with_more(folder, files)
        self._loaded: dict[Any, Plugin] = {}
        self._frames: dict[int, GivenFrame] = {}

    def digests(self) -> dict[str, str]:
        """By name; that of a Python object is in angle brackets."""
        plugins = self._loaded.items()
        by_name = {
            plugin.name if isinstance(key, str) else f"<{plugin.name}>": plugin.digest for key, plugin in plugins
        }
        return by_name | self._files.digests if by_name else {}

    def __call__(self, setting: Any, path: tuple[str, ...] = ()) -> Any:
        if isinstance(setting, dict):
            result = {}
            for key, value in setting.items():
                with at(str(key)):
                    result[key] = self(value, (*path, str(key)))
            return result
        if isinstance(setting, list):
            return [self(value, path) for value in setting]
        if isinstance(setting, pd.DataFrame) and path == ("population", "data"):
            if id(setting) not in self._frames:
                self._frames[id(setting)] = GivenFrame(setting, len(self._frames))
            return self._frames[id(setting)]
        if isinstance(setting, str | int | float | date | time | None):
            return self._named(setting, path) if isinstance(setting, str) else setting
        if id(setting) not in self._loaded:
            self._loaded[id(setting)] = self._of_object(setting)
        return self._loaded[id(setting)]

    def _named(self, text: str, path: tuple[str, ...]) -> Plugin | str:
        if text not in self._loaded and (match := REFERENCE.fullmatch(text)):
            self._loaded[text] = FilePlugin(python_sources(self._folder / match[1]), match[2], self._files)
        names_function = path[-1] in R_KEYS or path[-2:-1] in [("steps",), ("estimands",)]
        if text not in self._loaded and names_function and (match := R_REFERENCE.fullmatch(text)):
            file = self._folder / match[1]
            code = _read(file)
            self._loaded[text] = RPlugin(file.name, code, match[2], self._files.with_more(file.parent, _sourced(file)))
        return self._loaded.get(text, text)

    def _of_object(self, given: Any) -> Plugin:
        if is_estimator_part(given):
            return EstimatorObject(given)
        if callable(given):
            return CallablePlugin(name_of(given), by_value(given), digest_of_object(given), self._files)
        # It has no canonical form, so a change in it would go unseen and stale results would be reused.
        hint = "Bind it to the function with functools.partial. A population's DataFrame is population.data."
        raise InputError(f"a setting cannot be a {type(given).__name__}", hint)


def _read(file: Path) -> str:
    try:
        return read_text(file).replace("\r\n", "\n").replace("\r", "\n")
    except InputError as error:
        raise InputError(f"{file}: {error.problem}", error.hint) from None


def _sourced(file: Path) -> list[str]:
    """The files beside it that an R file reads with source(), and those that they read."""
    found: list[str] = []
    waiting = [file]
    while waiting:
        for name in _SOURCED.findall(_read(waiting.pop())):
            if name not in found and (file.parent / name).is_file():
                found.append(name)
                waiting.append(file.parent / name)
    return found
