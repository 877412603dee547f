"""What a perfect method would score, and how far each cell is from that."""

import pandas as pd

from simstudy.runner.stored import StoredRun

SIGNED = ["bias", "rb", "variance_rb", "median_error"]


def _at_level(measure: str, level: float | pd.Series) -> float | pd.Series | None:
    if measure in ("coverage", "bias_eliminated_coverage"):
        return 100 * level
    if measure in ("lower_error", "upper_error"):
        return 50 * (1 - level)
    return 0.0 if measure in SIGNED else None


def guides(run: StoredRun, measure: str, rows: pd.DataFrame) -> list[float]:
    """The lines to draw behind these rows."""
    levels = run.nominal_levels(rows).dropna().unique().tolist()
    values = {1.0 if measure == "re" else _at_level(measure, level) for level in levels or run.manifest["levels"]}
    return sorted(value for value in values if value is not None)


def has_ideal(measure: str) -> bool:
    return _at_level(measure, 0.95) is not None


def shortfall(run: StoredRun, measure: str, rows: pd.DataFrame) -> pd.Series:
    """The distance from the ideal; or the value itself, where there is none."""
    return (rows["value"] - _at_level(measure, run.nominal_levels(rows))).abs() if has_ideal(measure) else rows["value"]


def error_measures(summary: pd.DataFrame) -> tuple[str, str]:
    """Of bias and of error: the relative ones, unless a true value is 0."""
    relative = summary[(summary["measure"] == "rb") & (summary["replicates"] > 0)]["value"].notna().all()
    return ("rb", "rrmse") if relative else ("bias", "rmse")
