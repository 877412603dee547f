"""How kernels are compiled."""

import logging
from typing import Any

import numba
from numba.core import event

# No "nnan" or "ninf": NaN must stay meaningful.
_OPTIONS: Any = {"nogil": True, "cache": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
kernel = numba.njit(**_OPTIONS)
# For small helpers that allocate nothing: the caller then pays no call and no reference counting.
inlined = numba.njit(**_OPTIONS | {"forceinline": True, "_nrt": False})


class _Notice(event.Listener):
    """Says once that kernels are being compiled. Loading one from the cache raises no event."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("simstudy."):
            self.said = True
            logging.getLogger("simstudy").info("Compiling the kernels that this study uses. This happens once.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
