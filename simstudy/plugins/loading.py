"""Loading plug-ins, in a form that reaches workers that cannot see their files."""

import ast
import builtins
import linecache
import sys
import sysconfig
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
    def __init__(self, name: str, pickled: bytes, files: TravellingFiles) -> None:
        import cloudpickle

        self._pickled = pickled
        super().__init__(name, digest(pickled + files.digest.encode()), cloudpickle.loads(pickled))
        self.files = files

    def __reduce__(self) -> tuple[Any, ...]:
        return CallablePlugin, (self.name, self._pickled, self.files)


def name_of(function: Any) -> str:
    name = getattr(function, "__name__", None)
    return name if isinstance(name, str) else type(function).__name__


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


def by_value(function: Any) -> bytes:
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
