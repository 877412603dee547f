"""Python objects as bytes: to send to a worker, and to know them again in another process."""

import io
import sys
import sysconfig
from collections.abc import Callable
from types import CodeType, ModuleType
from typing import Any

from simstudy.errors import InputError
from simstudy.language.identity import digest
from simstudy.plugins.loading import name_of

_CODE_PARTS = ["name", "code", "consts", "names", "varnames", "freevars", "cellvars", "flags", "exceptiontable"]
_CODE_PARTS += ["argcount", "posonlyargcount", "kwonlyargcount"]


def users_modules() -> list[ModuleType]:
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


def by_value(function: Any, dumps: Callable[[Any], bytes] | None = None) -> bytes:
    """By value for the user's own modules, so that their code is in the digest and reaches the workers."""
    import cloudpickle

    already_by_value = {*cloudpickle.list_registry_pickle_by_value(), "__main__", "__mp_main__"}
    modules = [module for module in users_modules() if module.__name__ not in already_by_value]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return (dumps or cloudpickle.dumps)(function)
    except Exception as error:
        raise InputError(f"{name_of(function)} cannot be sent to a worker: {error}") from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def digest_of_object(given: Any) -> str:
    """Equal for the same code and values, in any process or notebook session."""
    import cloudpickle

    class Steady(cloudpickle.Pickler):
        """Leaves out what differs from run to run: the order of sets, the ids of classes, and where code was typed."""

        def persistent_id(self, part: Any) -> Any:
            if type(part) is str:
                return (
                    b"class"
                    if part in cloudpickle.cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID
                    else b"'" + part.encode(errors="replace")
                )
            if type(part) in (set, frozenset) and all(type(entry) is str for entry in part):
                return type(part).__name__, sorted(part)
            if isinstance(part, CodeType):
                return [getattr(part, f"co_{name}") for name in _CODE_PARTS]
            return None

    def dumps(part: Any) -> bytes:
        Steady(written := io.BytesIO()).dump(part)
        return written.getvalue()

    return digest(by_value(given, dumps))
