"""The DataFrames that plug-ins are given, and what becomes of their results and their errors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.plugins.function import BadResult, Plugin
from simstudy.survey.checkpoint import checkpoint
from simstudy.survey.sample import Sample


class UnitTable(NamedTuple):
    replicate: int
    units: np.ndarray  # the position in the sample of each row of `frame`
    frame: pd.DataFrame


def as_frame(columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Flat columns, with a missing value for each gap in text."""
    flat: dict[str, Any] = {}
    for name, values in columns.items():
        flat[name] = values if values.dtype.kind in "fb" else np.where(values == "", np.array(None), values)
    return pd.DataFrame(flat)


def name_in_frame(variable: str) -> str:
    """A variable of the user's own that is called "weight" makes way as "weight_data"."""
    return "weight_data" if variable == "weight" else variable


def with_weights(columns: Mapping[str, np.ndarray], weights: np.ndarray) -> dict[str, np.ndarray]:
    return {name_in_frame(name): values for name, values in columns.items()} | {"weight": weights}


def unit_tables(columns: Mapping[str, np.ndarray], repeats: np.ndarray, wanted: np.ndarray) -> Iterator[UnitTable]:
    """A DataFrame of its own for each wanted replicate, in which each unit has `repeats` rows."""
    replicates = np.flatnonzero(wanted)
    width = repeats.shape[1]
    block = as_frame({name: values[replicates].ravel() for name, values in columns.items()})
    for position, r in enumerate(replicates.tolist()):
        checkpoint()
        units = np.repeat(np.arange(width), repeats[r])
        frame = block.take(position * width + units)
        frame.index = pd.RangeIndex(len(units))
        yield UnitTable(r, units, frame)


@contextmanager
def recording(plugin: Plugin, sample: Sample, failure: np.ndarray, rows: Any) -> Iterator[None]:
    """Whatever goes wrong inside is a failure of these replicates."""
    try:
        yield
    except (Exception, SystemExit) as error:
        failure[rows] = sample.reasons.code(plugin.describe(error))
        sample.reasons.last_error = error


@contextmanager
def refusing(plugin: Plugin) -> Iterator[None]:
    """Whatever goes wrong inside is a mistake in the study, because no replicate can do without it."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise InputError(plugin.describe(error)) from error


def in_order(result: Any) -> Any:
    """A returned Series or DataFrame, with its rows put back by their index."""
    given = pd.RangeIndex(len(result))
    if result.index.equals(given):
        return result
    if result.index.dtype.kind != "i" or not result.index.sort_values().equals(given):
        raise BadResult("returned rows with another index")
    return result.sort_index()


def one_number(result: Any) -> float:
    if np.ndim(result) or np.asarray(result).dtype.kind not in "biuf":
        raise BadResult(f"returned {type(result).__name__}, not one number")
    return float(result)
