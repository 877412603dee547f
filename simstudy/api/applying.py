"""A study's methods on one real sample."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.engine.real_sample import RealSample
from simstudy.errors import InputError
from simstudy.files.export import export
from simstudy.files.tables import read_table
from simstudy.plugins.r.session import keeping_r
from simstudy.report.remarks import remark_notes
from simstudy.study.load import load_study
from simstudy.study.schema import Analysis

log = logging.getLogger("simstudy")


def read_data(path: Path, prefix: str = "--", **options: Any) -> pd.DataFrame:
    """For a file that is no population, so that a hint names a flag or an argument and not a key of the study."""
    try:
        return read_table(path, **options)
    except InputError as error:
        raise InputError(
            error.problem, re.sub(r"population\.(\w+)( =)?", rf"{prefix}\1", error.hint), error.place
        ) from None


@keeping_r()
def apply_to_file(
    study: str,
    changes: Mapping[str, Any],
    data: Path,
    reading: Mapping[str, Any],
    weights: str | None,
    strata: str | None,
    clusters: Sequence[str],
    fpc: Sequence[str],
    completed: Path | None,
) -> pd.DataFrame:
    """The command's work, whose errors name its flags."""
    loaded, rows = load_study(study, Analysis, changes), read_data(data, **reading)
    if completed and completed.exists() and any(completed.samefile(p) for p in (data, Path(study)) if p.exists()):
        raise InputError("this would write over an input file", place="--completed")
    sample = RealSample(loaded, rows, weights, strata, clusters, fpc)
    if not weights and not fpc:
        log.warning("No --weights or --fpc: every weight is 1.")
    estimates = sample.estimates()
    for note in remark_notes(sample.remarks(), with_cells=True):
        log.warning(note)
    if completed:
        completed.write_text(export(sample.completed(), "csv"), encoding="utf-8")
    return estimates
