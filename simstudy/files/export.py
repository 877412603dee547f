"""CSV and JSON at full precision."""

import json
import math
import re
from typing import Any

import pandas as pd

from simstudy.errors import unknown

_FORMULA_START = re.compile(r"[\t\r]|\s*[-=+@]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def export(frame: pd.DataFrame, format: str) -> str:
    if format == "json":
        return to_json(frame.to_dict("records"))
    if format == "csv":
        return _to_csv(frame)
    raise unknown("format", format, ["csv", "json"])


def to_json(content: Any) -> str:
    return json.dumps(_with_nulls(content), indent=1) + "\n"


def _with_nulls(value: Any) -> Any:
    """With null for NaN and infinity, which JSON has no words for."""
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_nulls(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _to_csv(frame: pd.DataFrame) -> str:
    texts = {name: values.map(_inert) for name, values in frame.items() if not pd.api.types.is_numeric_dtype(values)}
    safe = frame.assign(**texts).rename(columns=_inert)
    return safe.to_csv(index=False, lineterminator="\n")


def _inert(cell: Any) -> Any:
    """An apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(cell, str) and _FORMULA_START.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell
