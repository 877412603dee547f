"""CSV and JSON at full precision."""

import json
import math
import re
from typing import Any

import pandas as pd

from simstudy.errors import unknown


def _inert(cell: Any) -> Any:
    """An apostrophe before text that a spreadsheet would take for a formula."""
    risky = isinstance(cell, str) and re.match(r"[\t\r]|\s*[-=+@]", cell)
    return f"'{cell}" if risky and not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", cell) else cell


def to_json(content: Any) -> str:
    """With null for NaN and infinity, which JSON has no words for."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(content), indent=1) + "\n"


def export(frame: pd.DataFrame, format: str) -> str:
    if format == "json":
        return to_json(frame.to_dict("records"))
    if format != "csv":
        raise unknown("format", format, ["csv", "json"])
    texts = {name: values.map(_inert) for name, values in frame.items() if not pd.api.types.is_numeric_dtype(values)}
    return frame.assign(**texts).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
