"""CSV and JSON at full precision."""

import json
import math
import re
from typing import Any

import pandas as pd

from simstudy.errors import unknown

FORMULA_START = re.compile(r"[\t\r]|\s*[-=+@]")
_HARMLESS = re.compile(r" *[-+]((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|Inf|inf|-*) *")


def export(frame: pd.DataFrame, format: str) -> str:
    if format == "json":
        return to_json(frame.to_dict("records"))
    if format == "csv":
        return inert(frame).to_csv(index=False, lineterminator="\n")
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


def inert(frame: pd.DataFrame) -> pd.DataFrame:
    """With no text that a spreadsheet would run."""
    safe = frame.copy()
    for name, values in frame.items():
        if not pd.api.types.is_numeric_dtype(values):
            changed = {cell: _inert(cell) for cell in values.dropna().unique().tolist() if _inert(cell) != cell}
            safe[name] = values.map(lambda cell, changed=changed: changed.get(cell, cell)) if changed else values
    return safe.rename(columns=_inert)


def _inert(cell: Any) -> Any:
    """An apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(cell, str) and FORMULA_START.match(cell) and not _HARMLESS.fullmatch(cell):
        return f"'{cell}"
    return cell
