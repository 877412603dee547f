"""A Monte Carlo engine for survey nonresponse. The names in `__all__` are the whole public interface."""

from typing import TYPE_CHECKING, Any

from simstudy._version import __version__
from simstudy.errors import InputError, RunError

if TYPE_CHECKING:
    from simstudy.api import Result, load, run

__all__ = ["InputError", "Result", "RunError", "__version__", "load", "run"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `simstudy --help` does not wait for pandas and Numba.
    if name in __all__:
        from simstudy import api

        return getattr(api, name)
    raise AttributeError(f"module 'simstudy' has no attribute '{name}'")
