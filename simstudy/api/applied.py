"""A study's methods on one real sample, from Python."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.api.applying import read_data
from simstudy.engine.real_sample import RealSample
from simstudy.errors import InputError
from simstudy.files.given_frame import GivenFrame, like
from simstudy.methods.remarks import cautions_of
from simstudy.plugins.r.session import keeping_r
from simstudy.report.remarks import remark_notes
from simstudy.study.load import Source, load_study, plain
from simstudy.study.schema import Analysis

log = logging.getLogger("simstudy")


class Applied:
    """What `simstudy.apply` returns. `estimates` has a row for each method, estimand and variance estimator."""

    def __init__(self, sample: RealSample, original: pd.DataFrame) -> None:
        self._sample = sample
        self._original = original
        self.estimates: pd.DataFrame = sample.estimates()
        remarks = sample.remarks()
        self.cautions: pd.DataFrame = cautions_of(remarks)
        self._notes = list(remark_notes(remarks, with_cells=True))

    @cached_property
    def completed(self) -> pd.DataFrame:
        """The data with their index and types, gaps filled, and flags `<item>_imputed`. Several files are stacked."""
        with keeping_r(), _naming_keywords():
            files = self._sample.completed()
        rows = np.tile(np.arange(len(self._original)), len(files) // len(self._original))
        completed = self._original.iloc[rows].reset_index(drop=True)
        own = {str(name): name for name in completed}
        for name in files:
            if name not in own:
                completed[name] = files[name]
            elif f"{name}_imputed" in files and f"{name}_imputed" not in own:
                completed[own[name]] = like(completed[own[name]], files[name])
        return completed.set_axis(self._original.index[rows])

    def _shown(self) -> pd.DataFrame:
        shown = self.estimates.drop(columns=["population", "replicate", "truth"]).rename(columns={"variance": "se"})
        shown["se"] = np.sqrt(shown["se"].where(shown["se"] >= 0))
        return shown.loc[:, (shown.notna() & (shown != "")).any()]

    def __repr__(self) -> str:
        return "\n".join([self._shown().to_string(index=False, na_rep=""), *self._notes])

    def _repr_html_(self) -> str:
        return self._shown().to_html(index=False, na_rep="") + "".join(f"<p>{escape(note)}</p>" for note in self._notes)


@contextmanager
def _naming_keywords() -> Iterator[None]:
    """An error names the argument, where the command's would name its flag."""
    try:
        yield
    except InputError as error:
        texts = (re.sub(r"--(?=weights|strata|clusters|fpc|completed|set)", "", text) for text in error.args)
        raise InputError(*texts) from None


def apply(
    study: Source,
    data: pd.DataFrame | str | Path,
    *,
    weights: str | None = None,
    strata: str | None = None,
    clusters: str | Sequence[str] = (),
    fpc: str | Sequence[str] = (),
    set: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    value_labels: bool = True,
) -> Applied:
    """Run a study's methods on a real sample, which is a DataFrame or a file.

    The design is given by names of columns, as in R's `svydesign`, with one of `clusters` and `fpc` for each stage.
    The arguments after `set` say how to read a file.
    """
    clusters, fpc = ([given] if isinstance(given, str) else list(given or []) for given in (clusters, fpc))
    for name in [weights, strata, *clusters, *fpc]:
        if not isinstance(name, str | None):
            raise InputError(f"the design is given by names of columns, and not by a {type(name).__name__}")
    if isinstance(data, pd.DataFrame):
        original, given = data.copy(), GivenFrame(data)
        table, levels = given.table, given.levels
    elif isinstance(data, str | Path):
        reading = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
        original = table = read_data(Path(data), "", value_labels=value_labels, **reading)
        levels = {}
    else:
        raise InputError(f"expected a pandas DataFrame or a path, not a {type(data).__name__}", place="data")
    if not weights and not fpc:
        log.warning("No weights or fpc: every weight is 1.")
    with keeping_r(), _naming_keywords():
        loaded = load_study(plain(study), Analysis, plain(set))
        return Applied(RealSample(loaded, table, weights, strata, clusters, fpc, levels), original)
