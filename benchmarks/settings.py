"""The studies that several sections time."""

import tomllib
from pathlib import Path
from typing import Any

from simstudy.study.bundled import bundled_studies

HERE, TABLE2 = Path(__file__).resolve().parent, "haziza-rao-2006/table2"


def bundled(name: str) -> dict[str, Any]:
    study = tomllib.loads(bundled_studies()[name].read_text(encoding="utf-8"))
    return {key: value for key, value in study.items() if key not in ("tables", "published", "reference")}


def plain(size: int = 1000, n: int = 100, **changes: Any) -> dict[str, Any]:
    return {
        "population": {"size": size, "variables": {"x": "gamma(shape=3, scale=2)", "y": "x + normal()"}},
        "sample": {"design": "srswor", "size": n},
        "response": {"y": {"mechanism": "uniform", "rate": 0.7}},
        "estimands": {"total": "total(y)"},
        "methods": {"m": {"impute": "regression", "model": "y ~ x", "variance": "linearised"}},
    } | changes


PLUG_IN = plain(methods={"m": {"impute": f"{HERE}/peers.py:fill_with_mean"}})
