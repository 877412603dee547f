"""The files that a study's plug-ins read. Their content goes to the workers, and into the plug-ins' digests."""

import tempfile
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath
from typing import Any

from simstudy.errors import InputError
from simstudy.language.identity import digest, digest_of

MAX_BYTES = 2**29
_folders: dict[str, tempfile.TemporaryDirectory[str]] = {}  # by digest; each goes when its process ends
_lock = threading.Lock()


class TravellingFiles:
    def __init__(self, contents: Mapping[str, bytes]) -> None:
        self._contents = dict(sorted(contents.items()))
        self.digests = {name: digest(content) for name, content in self._contents.items()}
        self.digest = digest_of(self.digests) if contents else ""

    def with_more(self, folder: Path, names: Iterable[str]) -> "TravellingFiles":
        contents = dict(self._contents)
        for name in names:
            if PurePath(name).is_absolute() or ".." in PurePath(name).parts:
                raise InputError(f'"{name}" is not inside the study\'s folder', "Copy or link it there.")
            try:
                if (folder / name).stat().st_size + sum(map(len, contents.values())) > MAX_BYTES:
                    raise InputError(f'with "{name}" the files pass the limit of {MAX_BYTES // 2**20} MiB')
                contents[name] = (folder / name).read_bytes()
            except OSError as error:
                raise InputError(f'cannot read "{name}": {error.strerror}') from None
        return TravellingFiles(contents)

    def folder(self) -> Path:
        """Of this process's copies."""
        with _lock:
            if self.digest not in _folders or not Path(_folders[self.digest].name).is_dir():
                _folders[self.digest] = tempfile.TemporaryDirectory(prefix="simstudy-files-")
                for name, content in self._contents.items():
                    path = Path(_folders[self.digest].name, name)
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(content)
            return Path(_folders[self.digest].name)

    def with_paths(self, option: Any) -> Any:
        """Each text in an option that names one of the files becomes the path of its copy."""
        if isinstance(option, Mapping):
            return {key: self.with_paths(value) for key, value in option.items()}
        if isinstance(option, list):
            return [self.with_paths(value) for value in option]
        return str(self.folder() / option) if isinstance(option, str) and option in self._contents else option


NO_FILES = TravellingFiles({})
