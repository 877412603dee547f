"""A run at its recorded seed against a recorded summary."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.errors import InputError
from simstudy.report.tables import Table, columns_before, plain_entries
from simstudy.store.folder import read_summary
from simstudy.study.measures import LATER_MEASURES, LATEST_MEASURES

# In Monte Carlo SEs. Another CPU's rounding can change a random choice here and there, and no more.
TOLERANCE = 0.02
CHANGED = {"moved", "new", "gone"}


def baseline_path(folder: Path, study: str) -> Path:
    return folder / f"{study}.csv"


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


def require_replaceable(path: Path) -> None:
    """Only a baseline is written over. A study's published cells have the same file name."""
    if not path.exists():
        return
    header = path.read_bytes().partition(b"\n")[0]
    if b"measure,value,mcse" not in header.replace(b'"', b""):
        raise InputError("this file is not a baseline, so it is not written over", "Choose another folder.", str(path))


def moved_cells(recorded: pd.DataFrame, summary: pd.DataFrame, tolerance: float) -> pd.DataFrame:
    """Every cell of either, with its change in Monte Carlo SEs and a verdict. Measures that came later are left out."""
    labels = columns_before(summary, "value")
    if not recorded["measure"].isin(LATER_MEASURES).any():
        summary = summary[~summary["measure"].isin(LATER_MEASURES)]
    summary = summary[~summary["measure"].isin(set(LATEST_MEASURES) - set(recorded["measure"]))]
    both = _side_by_side(summary, recorded, labels)
    change = both["value"] - both["value_recorded"]
    error = both["mcse_recorded"].fillna(0)
    rounding = 1e-9 * (1 + both["value_recorded"].abs())
    within_tolerance = change.abs() <= tolerance * error + rounding
    still_undefined = both["value"].isna() & both["value_recorded"].isna()
    similar_count = (both["replicates"] - both["replicates_recorded"]).abs() <= both["replicates_recorded"] / 1000
    same = (within_tolerance | still_undefined) & similar_count
    new = both["replicates_recorded"].isna()
    gone = both["replicates"].isna()
    no_move = 0 * change  # NaN where the change is
    return both[labels].assign(
        recorded=both["value_recorded"],
        value=both["value"],
        mcse=both["mcse_recorded"],
        moved_by=(change / error).where(change.abs() > rounding, no_move),
        recorded_replicates=both["replicates_recorded"],
        replicates=both["replicates"],
        verdict=np.select([new, gone, same], ["new", "gone", "same"], default="moved"),
    )


def _side_by_side(summary: pd.DataFrame, recorded: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """An outer join that keeps the summary's order."""
    untyped = dict.fromkeys(labels, object)
    summary = summary.astype(untyped)
    recorded = recorded.astype(untyped)
    every_cell = pd.concat([summary[labels], recorded[labels]]).drop_duplicates()
    with_summary = every_cell.merge(summary, how="left", on=labels)
    return with_summary.merge(recorded, how="left", on=labels, suffixes=("", "_recorded"))


def baseline_table(frames: dict[str, pd.DataFrame], folder: Path, tolerance: float) -> Table:
    """A row for each study, and a note for each cell that changed."""
    counts = []
    notes: list[str] = []
    for study, cells in frames.items():
        changed = cells[cells["verdict"].isin(CHANGED)]
        largest_move = cells["moved_by"].abs().max()
        counts.append([len(cells), len(changed), f"{largest_move:.3f}"])
        notes += _change_notes(study, changed)
    return Table(
        f"Against the baselines in {folder}",
        row_names=["study"],
        rows=[(study,) for study in frames],
        columns=[("Cells",), ("Changed",), ("Largest move, SEs",)],
        entries=plain_entries(counts),
        notes=notes or [f"Passed. No cell moved by more than {tolerance:g} Monte Carlo SE."],
    )


def _change_notes(study: str, changed: pd.DataFrame) -> Iterator[str]:
    labels = columns_before(changed, "recorded")
    for cell in changed.to_dict("records"):
        place = ", ".join(str(cell[name]) for name in labels if cell[name] != "")
        note = f"{cell['verdict'].upper()}: {study}, {place}"
        if cell["verdict"] == "moved":
            note += f": {cell['recorded']:.6g} to {cell['value']:.6g}, {cell['moved_by']:+.2f} SE"
            if cell["replicates"] != cell["recorded_replicates"]:
                note += f", on {cell['replicates']:.0f} replicates and not {cell['recorded_replicates']:.0f}"
        yield note
