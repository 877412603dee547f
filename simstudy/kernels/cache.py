"""Where compiled kernels are kept.

Numba's own cache notices a change in a function's file alone, so a caller would keep the old code of a kernel that it
has inlined. This one has a folder for each state of all the kernels' source.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import locket
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

HERE = Path(__file__).parent
# Taken on import, since the files may be upgraded under a running process.
SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(HERE.glob("*.py")))).hexdigest()[:16]
PATIENCE_SECONDS = 300  # with another process that is compiling, which may have been suspended


def _places() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "simstudy")
    yield HERE / "__pycache__"
    with suppress(RuntimeError):  # There may be no home.
        yield Path(
            os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache", "simstudy"
        )
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else None
        private = Path(tempfile.gettempdir(), f"simstudy-kernels-{user}")
        private.mkdir(0o700, exist_ok=True)
        # What is found there gets run, so it must not be another user's.
        if user is None or (private.lstat().st_uid == user and not private.lstat().st_mode & 0o022):
            yield private


@cache
def cache_folder() -> Path | None:
    """The first that can be written to. With none, each process compiles for itself."""
    for place in _places():
        with suppress(OSError):
            (folder := place / f"kernels-{SOURCE_DIGEST}").mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            for other in place.glob("kernels-*") if place.parent == HERE else []:
                if other != folder:
                    shutil.rmtree(other, ignore_errors=True)
            return folder
    return None


class _Locator:
    def get_cache_path(self) -> str:
        return str(cache_folder())

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> str:
        return SOURCE_DIGEST

    def get_disambiguator(self) -> str:
        return ""

    @classmethod
    def from_function(cls, *function: Any) -> "_Locator":
        return cls()


class _Implementation(caching.CompileResultCacheImpl):
    _locator_classes: Any = [_Locator]


class _Turn:
    """This process's turn to compile. Numba's own lock already admits one thread at a time."""

    def __init__(self) -> None:
        self._depth = 0
        self._held: ExitStack | None = None

    def take(self) -> bool:
        """False if it has been taken already."""
        if self._held:
            return False
        self._held = ExitStack()
        with suppress(locket.LockError, OSError):
            self._held.enter_context(locket.lock_file(f"{cache_folder()}/compiling.lock", timeout=PATIENCE_SECONDS))
        return True

    def ending_with(self, compile: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(compile)
        def compile_in_turn(signature: Any) -> Any:
            with global_compiler_lock:
                self._depth += 1
                try:
                    return compile(signature)
                finally:
                    self._depth -= 1
                    if self._held and not self._depth:
                        self._held.close()
                        self._held = None

        return compile_in_turn


_turn = _Turn()


class _Cache(caching.FunctionCache):
    _impl_class = _Implementation

    def load_overload(self, signature: Any, context: Any) -> Any:
        """What is not there may be by the time that the process before this one has finished."""
        found = self._load_if_sound(signature, context)
        return self._load_if_sound(signature, context) if found is None and _turn.take() else found

    def _load_if_sound(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A power cut can leave a file of any content.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


def cached(dispatcher: Any) -> Any:
    if cache_folder() and hasattr(dispatcher, "py_func"):
        dispatcher._cache = _Cache(dispatcher.py_func)
        dispatcher.compile = _turn.ending_with(dispatcher.compile)
    return dispatcher
