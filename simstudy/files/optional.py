"""The libraries for other packages' files, which users install if they need them."""

import importlib
from typing import Any

from simstudy.errors import InputError


def library(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.replace("_", "-")
        raise InputError(f"this kind of file needs {package}", f"Install it with: pip install {package}") from None
