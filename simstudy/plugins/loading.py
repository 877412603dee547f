"""Loading plug-ins, in a form that reaches workers that cannot see their files."""

import ast
import builtins
import linecache
import sys
import threading
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

from simstudy.errors import InputError, unknown
from simstudy.files.text import read_text
from simstudy.language.identity import digest
from simstudy.plugins.function import Plugin
from simstudy.plugins.travelling_files import TravellingFiles

Sources = tuple[tuple[str, str], ...]  # module names and their code; the plug-in's own comes first
_LOADING = threading.RLock()


def python_sources(path: Path) -> Sources:
    """The file, and the modules beside it that it imports."""
    found = {}
    waiting = [path]
    while waiting:
        path = waiting.pop()
        if path.stem in found:
            continue
        try:
            found[path.stem] = read_text(path)
            nodes = list(ast.walk(ast.parse(found[path.stem])))
        except SyntaxError as error:
            raise InputError(f"{path}: line {error.lineno} is not valid Python: {error.msg}") from None
        except InputError as error:
            raise InputError(f"{path}: {error.problem}", error.hint) from None
        names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
        waiting += [beside for name in names if (beside := path.parent / f"{name}.py").is_file()]
    return tuple(found.items())


@lru_cache(maxsize=64)
def _execute(sources: Sources, folder: Path | None) -> ModuleType:
    """Run the code under private module names, leaving `sys.path` and the user's own imports alone."""
    code = dict(sources)
    modules: dict[str, ModuleType] = {}
    prefix = f"_simstudy_{digest(repr((sources, folder) if folder else sources).encode())}_"

    def importer(name: str, *arguments: Any, **keywords: Any) -> ModuleType:
        if name not in code:
            return builtins.__import__(name, *arguments, **keywords)
        if name not in modules:
            module = modules[name] = sys.modules[prefix + name] = ModuleType(prefix + name)
            module.__dict__["__builtins__"] = vars(builtins) | {"__import__": importer}
            file = f"{name}.py"
            if folder:
                module.__file__ = str(folder / file)
            linecache.cache[file] = (len(code[name]), None, code[name].splitlines(True), file)
            exec(compile(code[name], file, "exec"), module.__dict__)
        return modules[name]

    return importer(sources[0][0])


class FilePlugin(Plugin):
    def __init__(self, sources: Sources, function: str, files: TravellingFiles) -> None:
        self._arguments = sources, function, files
        super().__init__(f"{sources[0][0]}.py:{function}", digest(f"{sources!r}{files.digest}".encode()), print)
        self.files = files
        try:
            with _LOADING:
                members = vars(_execute(sources, files.folder() if files.digest else None))
        except (Exception, SystemExit) as error:
            raise InputError(f"loading {sources[0][0]}.py raised {type(error).__name__}: {error}") from None
        callables = [name for name, value in members.items() if callable(value)]
        if function not in callables:
            raise unknown("function", function, callables)
        self.function = members[function]

    def __reduce__(self) -> tuple[Any, ...]:
        return FilePlugin, self._arguments


class CallablePlugin(Plugin):
    def __init__(self, name: str, pickled: bytes, code: str, files: TravellingFiles) -> None:
        import cloudpickle

        self._arguments = name, pickled, code, files
        super().__init__(name, digest(f"{code}{files.digest}".encode()), cloudpickle.loads(pickled))
        self.files = files

    def __reduce__(self) -> tuple[Any, ...]:
        return CallablePlugin, self._arguments


def name_of(function: Any) -> str:
    name = getattr(function, "__name__", None)
    return name if isinstance(name, str) else type(function).__name__
