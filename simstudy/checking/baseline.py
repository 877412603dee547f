"""A run at its recorded seed against a recorded summary."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.errors import InputError
from simstudy.report.tables import Table
from simstudy.store.folder import read_summary

# In Monte Carlo SEs. Another CPU's rounding can change a random choice here and there, and no more.
TOLERANCE = 0.02
CHANGED = {"moved", "new", "gone"}


def read_baseline(path: Path, swept: dict[str, list[Any]], index: pd.DataFrame) -> pd.DataFrame:
    hint = "Record it with: simstudy check --baseline DIR --record"
    if not path.is_file():
        raise InputError("there is no baseline", hint, str(path))
    try:
        recorded = read_summary(path, swept)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"cannot read this baseline: {error}", hint, str(path)) from None
    if list(recorded) != [*index, "value", "mcse", "replicates", "failures"] or recorded.empty:
        raise InputError("this baseline does not have the study's columns and rows", hint, str(path))
    if recorded.duplicated(list(index)).any() or not pd.api.types.is_integer_dtype(recorded["replicates"]):
        raise InputError("this baseline repeats a cell, or has a count that is not a whole number", hint, str(path))
    return recorded


def moved_cells(recorded: pd.DataFrame, summary: pd.DataFrame, tolerance: float) -> pd.DataFrame:
    """Every cell of either, with its change in Monte Carlo SEs and a verdict."""
    labels = list(summary.columns[: summary.columns.get_loc("value")])
    now, then = (frame.astype(dict.fromkeys(labels, object)) for frame in (summary, recorded))
    both = pd.concat([now[labels], then[labels]]).drop_duplicates()
    both = both.merge(now, "left", labels).merge(then, "left", labels, suffixes=("", "_recorded"))
    change, error = both["value"] - both["value_recorded"], both["mcse_recorded"].fillna(0)
    slack = 1e-9 * (1 + both["value_recorded"].abs())
    same = (change.abs() <= tolerance * error + slack) | (both["value"].isna() & both["value_recorded"].isna())
    same &= (both["replicates"] - both["replicates_recorded"]).abs() <= both["replicates_recorded"] / 1000
    verdicts = np.select(
        [both["replicates_recorded"].isna(), both["replicates"].isna(), same], ["new", "gone", "same"], "moved"
    )
    columns = {"recorded": both["value_recorded"], "value": both["value"], "mcse": both["mcse_recorded"]}
    columns |= {"moved_by": (change / error).where(change.abs() > slack, 0 * change)}
    columns |= {"recorded_replicates": both["replicates_recorded"], "replicates": both["replicates"]}
    return both[labels].assign(**columns, verdict=verdicts)


def baseline_table(frames: dict[str, pd.DataFrame], folder: Path, tolerance: float) -> Table:
    """A row for each study, and a note for each cell that changed."""
    entries, notes = [], []
    for name, frame in frames.items():
        changed, labels = frame[frame["verdict"].isin(CHANGED)], frame.columns[: frame.columns.get_loc("recorded")]
        entries.append([len(frame), len(changed), f"{frame['moved_by'].abs().max():.3f}"])
        for cell in changed.to_dict("records"):
            place = ", ".join(str(cell[key]) for key in labels if cell[key] != "")
            change = f": {cell['recorded']:.6g} to {cell['value']:.6g}, {cell['moved_by']:+.2f} SE"
            if cell["replicates"] != cell["recorded_replicates"]:
                change += f", on {cell['replicates']:.0f} replicates and not {cell['recorded_replicates']:.0f}"
            notes.append(f"{cell['verdict'].upper()}: {name}, {place}{change * (cell['verdict'] == 'moved')}")
    columns = [[(str(value), "") for value in column] for column in zip(*entries, strict=True)]
    notes = notes or [f"Passed. No cell moved by more than {tolerance:g} Monte Carlo SE."]
    headings, rows = [("Cells",), ("Changed",), ("Largest move, SEs",)], [(name,) for name in frames]
    return Table(f"Against the baselines in {folder}", ["study"], rows, headings, columns, notes)
