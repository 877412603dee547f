"""A real sample's design, given by columns as in R's `svydesign`."""

from collections.abc import Sequence

import numpy as np

from simstudy.errors import InputError
from simstudy.language.options import at
from simstudy.survey.population import Population
from simstudy.survey.stages import Draw, Stage


def declare_design(
    data: Population, weights: str | None, strata: str | None, clusters: Sequence[str], fpc: Sequence[str]
) -> Draw:
    """Clusters are nested in strata. Without `fpc` the first stage is taken as drawn with replacement."""
    if len(clusters) > 2:
        raise InputError("at most two stages are supported", place="--clusters")
    if fpc and len(fpc) != max(len(clusters), 1):
        raise InputError("give one column for each stage in --clusters", place="--fpc")
    with at("--strata"):
        parents = _codes(data, strata) if strata else np.zeros(data.size, np.int64)
    stages = []
    probabilities = np.ones(data.size)  # of selection at the stages so far
    for depth in range(max(len(fpc), 1)):
        with at("--clusters"):
            labels = _codes(data, clusters[depth]) if clusters else np.arange(data.size)
        _, first, members = np.unique(parents * data.size + labels, return_index=True, return_inverse=True)
        with at("--fpc"):
            fraction = _fractions(data, fpc[depth], parents, first) if fpc else np.zeros(data.size)
        stages.append(Stage(parents[None, first], fraction[None, first], members[None], probabilities[None, first]))
        parents = members
        probabilities = probabilities * fraction
    if weights:
        with at("--weights"):
            design_weights = _positive(data, weights)
    else:
        design_weights = 1 / probabilities if fpc else np.ones(data.size)
    return Draw(np.arange(data.size)[None], design_weights[None], stages)


def _codes(data: Population, name: str) -> np.ndarray:
    codes, _ = data.codes(name)
    return codes[0]


def _positive(data: Population, name: str) -> np.ndarray:
    values = data.numeric(name)[0]
    wrong = np.flatnonzero(~(values > 0))
    if wrong.size:
        raise InputError(f'"{name}" is missing, zero or negative in {len(wrong)} rows, first in row {wrong[0] + 1}')
    return values


def _fractions(data: Population, name: str, parents: np.ndarray, first_rows: np.ndarray) -> np.ndarray:
    """From a column of fractions or of population sizes. `first_rows` has a row of each sampling unit."""
    given = _positive(data, name)
    _, first_of_parent = np.unique(parents, return_index=True)
    if (given != given[first_of_parent][parents]).any():
        raise InputError(f'"{name}" varies within a stratum or cluster')
    sampled = np.bincount(parents[first_rows])[parents]
    fraction = given if given.max() <= 1 else sampled / given
    if (fraction > 1).any():
        raise InputError(f'"{name}" is below the number sampled in a stratum or cluster')
    return fraction
