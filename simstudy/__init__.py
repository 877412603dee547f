"""A Monte Carlo engine for survey nonresponse. The names in `__all__` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

from simstudy._version import __version__
from simstudy.errors import InputError, RunError

__all__ = [
    "Applied",
    "Check",
    "InputError",
    "Result",
    "RunError",
    "__version__",
    "apply",
    "check",
    "conform",
    "load",
    "run",
    "summarise",
]

if TYPE_CHECKING:
    from simstudy.api.applied import Applied, apply
    from simstudy.api.checks import Check, check
    from simstudy.api.result import Result
    from simstudy.api.runs import conform, load, run, summarise
else:
    # Imported on first use, so that `simstudy --help` does not wait for pandas and Numba.
    _MODULES = {
        "Applied": "applied",
        "apply": "applied",
        "Check": "checks",
        "check": "checks",
        "Result": "result",
        "conform": "runs",
        "load": "runs",
        "run": "runs",
        "summarise": "runs",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'simstudy' has no attribute '{name}'")
        return getattr(import_module(f"simstudy.api.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
