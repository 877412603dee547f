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

from simstudy.api.applying import read_sample
from simstudy.errors import InputError
from simstudy.files.completed import SampleFile, completed_frame
from simstudy.files.given_frame import like
from simstudy.files.reading import Reading, parse_markers
from simstudy.plugins.r.session import keeping_r
from simstudy.real.account import account
from simstudy.real.completion import additions
from simstudy.real.declared_design import DesignColumns
from simstudy.real.declared_replicates import parse_scale
from simstudy.real.sample import RealSample
from simstudy.report.remarks import remark_notes
from simstudy.study.load import Source, load_study, plain
from simstudy.study.schema import Application
from simstudy.variance.cautions.remarks import cautions_of

log = logging.getLogger("simstudy")


class Applied:
    """What `simstudy.apply` returns. `estimates` has a row for each method, estimand and variance estimator."""

    def __init__(self, sample: RealSample, data: pd.DataFrame | Path) -> None:
        self._sample = sample
        self._data = data
        self.estimates: pd.DataFrame = sample.estimates()
        remarks = sample.remarks()
        self.cautions: pd.DataFrame = cautions_of(remarks)
        lines, warnings = account(sample), [_as_keywords(note) for note in sample.warnings]
        for line in lines:
            log.info(line)
        for note in warnings:
            log.warning(note)
        self._notes = [*lines, *warnings, *remark_notes(remarks, with_cells=True)]

    @cached_property
    def completed(self) -> pd.DataFrame:
        """The data with their index and types, gaps filled and flagged, and adjusted weights. Copies are stacked."""
        with keeping_r(), _naming_keywords():
            new = additions(self._sample)
        table, original = self._sample.table, self._data
        if isinstance(original, Path):
            original = SampleFile(original, self._sample.reading, table).values()
        completed, items = new.stack(original), completed_frame(table.frame, new)
        own_names = {str(name): name for name in completed}
        for item in new.filled:
            completed[own_names[item]] = like(completed[own_names[item]], items[item])
        for name, values in new.added.items():
            completed[name] = values
        return completed.set_axis(original.index[np.tile(np.arange(len(original)), new.copies)])

    def _shown(self) -> pd.DataFrame:
        shown = self.estimates.drop(columns=["population", "replicate", "truth"]).rename(columns={"variance": "se"})
        shown["se"] = np.sqrt(shown["se"].where(shown["se"] >= 0))
        return shown.loc[:, (shown.notna() & (shown != "")).any()]

    def __repr__(self) -> str:
        return "\n".join([self._shown().to_string(index=False, na_rep=""), *self._notes])

    def _repr_html_(self) -> str:
        return self._shown().to_html(index=False, na_rep="") + "".join(f"<p>{escape(note)}</p>" for note in self._notes)


def _as_keywords(text: str) -> str:
    """It names the argument, where the command would name its flag."""
    flags = r"--(weights|strata|clusters|fpc|completed|set|lonely|replicate-\w+)"
    return re.sub(flags, lambda flag: flag[1].replace("-", "_"), text)


@contextmanager
def _naming_keywords() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(*map(_as_keywords, error.args)) from None


def apply(
    study: Source,
    data: pd.DataFrame | str | Path,
    *,
    weights: str | None = None,
    strata: str | None = None,
    clusters: str | Sequence[str] = (),
    fpc: str | Sequence[str] = (),
    lonely: str = "fail",
    replicate_weights: str | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    replicate_type: str | None = None,
    set: Mapping[str, Any] | None = None,
    missing: Sequence[str | float] | Mapping[str, Sequence[str | float]] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    value_labels: bool = True,
) -> Applied:
    """Run a study's methods on a real sample, which is a DataFrame or a file.

    The design is given by names of columns, as in R's `svydesign`, with one of `clusters` and `fpc` for each stage.
    `replicate_weights` is a regular expression for names of columns. `missing` lists the markers of a gap, for all
    columns or by column, and the arguments after it say how to read a file.
    """
    clusters, fpc = ([given] if isinstance(given, str) else list(given or []) for given in (clusters, fpc))
    for name in [weights, strata, *clusters, *fpc, replicate_weights, replicate_type]:
        if not isinstance(name, str | None):
            raise InputError(f"the design is given by names of columns, and not by a {type(name).__name__}")
    if not isinstance(data, pd.DataFrame | str | Path):
        raise InputError(f"expected a pandas DataFrame or a path, not a {type(data).__name__}", place="data")
    data = data.copy() if isinstance(data, pd.DataFrame) else Path(data)
    reading = Reading(encoding, separator, decimal, sheet, value_labels, parse_markers(plain(missing)), "argument")
    with keeping_r(), _naming_keywords():
        scale = parse_scale(plain(replicate_scale))
        design = DesignColumns(weights, strata, clusters, fpc, lonely, replicate_weights, scale, replicate_type)
        return Applied(read_sample(load_study(plain(study), Application, plain(set)), data, reading, design), data)
