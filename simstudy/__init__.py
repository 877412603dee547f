"""A Monte Carlo engine for survey nonresponse. The names in `__all__` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from simstudy._version import __version__
from simstudy.errors import InputError, RunError

if TYPE_CHECKING:
    from simstudy.api.checks import Check, check
    from simstudy.api.result import Result
    from simstudy.api.runs import conform, load, run, summarise

__all__ = ["Check", "InputError", "Result", "RunError", "__version__", "check", "conform", "load", "run", "summarise"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `simstudy --help` does not wait for pandas and Numba.
    if name in __all__:
        return getattr(import_module("simstudy.api.checks" if name.lower() == "check" else "simstudy.api.runs"), name)
    raise AttributeError(f"module 'simstudy' has no attribute '{name}'")
