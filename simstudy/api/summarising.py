"""Measuring estimates that were simulated elsewhere."""

import logging
import shutil
import tempfile
import weakref
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from simstudy.api.result import Result
from simstudy.files.reading import Reading
from simstudy.files.tables import read_table
from simstudy.runner.external import EstimateColumns, ExternalEstimates
from simstudy.store.folder import Store

log = logging.getLogger("simstudy")


def read_estimates(path: Path, reading: Reading, columns: EstimateColumns) -> pd.DataFrame:
    table = read_table(path, reading, columns.roles)
    for note in table.notes:
        log.warning(note)
    return table.frame


def summarise_table(table: pd.DataFrame, columns: EstimateColumns, title: str, out: str | Path | None) -> Result:
    external = ExternalEstimates(**vars(columns), table=table)
    with ExitStack() as cleanup:
        if out is None:
            out = tempfile.mkdtemp(prefix="simstudy-")
            cleanup.callback(shutil.rmtree, out, ignore_errors=True)
        external.write(Store(Path(out)), title)
        result = Result(out)
        # Nothing failed, so the cleaning waits until the result goes.
        postponed = cleanup.pop_all()
        weakref.finalize(result, postponed.close)
    return result
