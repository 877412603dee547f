"""Loading plug-ins, in a form that reaches workers that cannot see their files."""

import ast
import builtins
import linecache
import re
import sys
import sysconfig
import threading
from collections.abc import Callable
from datetime import date, time
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

from simstudy.errors import InputError, unknown
from simstudy.files.text import read_text
from simstudy.language.identity import digest
from simstudy.language.options import at
from simstudy.plugins.function import Plugin

REFERENCE = re.compile(r"([^\n]+\.py):(\w+)", re.IGNORECASE)
Sources = tuple[tuple[str, str], ...]  # module names and their code; the plug-in's own comes first
_LOADING = threading.RLock()


def _sources(path: Path) -> Sources:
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
def _execute(sources: Sources) -> ModuleType:
    """Run the code under private module names, leaving `sys.path` and the user's own imports alone."""
    code = dict(sources)
    modules: dict[str, ModuleType] = {}
    prefix = f"_simstudy_{digest(repr(sources).encode())}_"

    def importer(name: str, *arguments: Any, **keywords: Any) -> ModuleType:
        if name not in code:
            return builtins.__import__(name, *arguments, **keywords)
        if name not in modules:
            module = modules[name] = sys.modules[prefix + name] = ModuleType(prefix + name)
            module.__dict__["__builtins__"] = vars(builtins) | {"__import__": importer}
            file = f"{name}.py"
            linecache.cache[file] = (len(code[name]), None, code[name].splitlines(True), file)
            exec(compile(code[name], file, "exec"), module.__dict__)
        return modules[name]

    return importer(sources[0][0])


class FilePlugin(Plugin):
    def __init__(self, sources: Sources, function: str) -> None:
        self._arguments = sources, function
        super().__init__(f"{sources[0][0]}.py:{function}", digest(repr(sources).encode()), print)
        try:
            with _LOADING:
                members = vars(_execute(sources))
        except (Exception, SystemExit) as error:
            raise InputError(f"loading {sources[0][0]}.py raised {type(error).__name__}: {error}") from None
        callables = [name for name, value in members.items() if callable(value)]
        if function not in callables:
            raise unknown("function", function, callables)
        self.function = members[function]

    def __reduce__(self) -> tuple[Any, ...]:
        return FilePlugin, self._arguments


class CallablePlugin(Plugin):
    def __init__(self, name: str, pickled: bytes) -> None:
        import cloudpickle

        self._pickled = pickled
        super().__init__(name, digest(pickled), cloudpickle.loads(pickled))

    def __reduce__(self) -> tuple[Any, ...]:
        return CallablePlugin, (self.name, self._pickled)


def name_of(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _users_modules() -> list[ModuleType]:
    """Those that are loaded from neither Python's own library nor an installed package."""
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
    found = []
    for name, module in list(sys.modules.items()):
        if not isinstance(module, ModuleType) or vars(module).get("__name__") != name:
            continue
        file = str(vars(module).get("__file__"))
        is_installed = "-packages" in file or file.startswith(installed) or name.partition(".")[0] == "simstudy"
        if file.endswith(".py") and not is_installed:
            found.append(module)
    return found


def _pickle(function: Callable[..., Any]) -> bytes:
    """By value for the user's own modules, so that their code is in the digest and reaches the workers."""
    import cloudpickle

    already_by_value = {*cloudpickle.list_registry_pickle_by_value(), "__main__", "__mp_main__"}
    modules = [module for module in _users_modules() if module.__name__ not in already_by_value]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(f"{name_of(function)} cannot be sent to a worker: {error}") from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class Loader:
    """Replaces each callable, and each setting of the form `file.py:function`, by its plug-in."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[Any, Plugin] = {}

    def digests(self) -> dict[str, str]:
        """By name; that of a Python callable is in angle brackets."""
        return {p.name if isinstance(p, FilePlugin) else f"<{p.name}>": p.digest for p in self._loaded.values()}

    def __call__(self, setting: Any) -> Any:
        if isinstance(setting, dict):
            result = {}
            for key, value in setting.items():
                with at(str(key)):
                    result[key] = self(value)
            return result
        if isinstance(setting, list):
            return [self(value) for value in setting]
        if isinstance(setting, str) and (match := REFERENCE.fullmatch(setting)):
            if setting not in self._loaded:
                self._loaded[setting] = FilePlugin(_sources(self._folder / match[1]), match[2])
            return self._loaded[setting]
        if callable(setting):
            if id(setting) not in self._loaded:
                self._loaded[id(setting)] = CallablePlugin(name_of(setting), _pickle(setting))
            return self._loaded[id(setting)]
        if not isinstance(setting, str | int | float | date | time | None):
            # It has no canonical form, so a change in it would go unseen and stale results would be reused.
            hint = "Bind it to the function with functools.partial, or give a population as a file."
            raise InputError(f"a setting cannot be a {type(setting).__name__}", hint)
        return setting
