"""What identifies a setting: its values as plain data, and never the names of our classes."""

import hashlib
import json
from datetime import date, time
from typing import Any


def canonical(setting: Any) -> Any:
    """A form that JSON can hold. A part of a study gives its own through a method `settings`."""
    if hasattr(setting, "settings"):
        return canonical(setting.settings())
    if isinstance(setting, dict):
        # The order of a table can matter, as it does for a population's variables.
        return {str(key): canonical(value) for key, value in setting.items()}
    if isinstance(setting, list | tuple):
        return [canonical(value) for value in setting]
    if isinstance(setting, date | time):
        return {"date or time": setting.isoformat()}
    if isinstance(setting, str | int | float | None):
        return setting
    raise TypeError(f"a {type(setting).__name__} has no canonical form")


def identity(setting: Any) -> str:
    """Equal for settings that compute the same thing."""
    return json.dumps(canonical(setting))


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def digest_of(setting: Any) -> str:
    return digest(identity(setting).encode())
