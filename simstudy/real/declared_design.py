"""A real sample's design, given by columns as in R's `svydesign` and `svrepdesign`."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.files.reading import Roles
from simstudy.language.coding import level_labels
from simstudy.language.options import at
from simstudy.real.declared_replicates import replicate_coefficients, replicate_factors
from simstudy.survey.columns import is_gap
from simstudy.survey.population import Population
from simstudy.survey.stages import LONELY, Draw, Stage
from simstudy.survey.supplied_weights import SuppliedWeights


@dataclass(frozen=True)
class DesignColumns:
    weights: str | None = None
    strata: str | None = None
    clusters: Sequence[str] = ()
    fpc: Sequence[str] = ()
    lonely: str = "fail"
    replicate_weights: str | None = None  # a pattern
    replicate_scale: Sequence[float] = ()
    replicate_type: str | None = None

    def __post_init__(self) -> None:
        if len(self.clusters) > 2:
            raise InputError("at most two stages are supported", place="--clusters")
        if self.fpc and len(self.fpc) != max(len(self.clusters), 1):
            raise InputError("give one column for each stage in --clusters", place="--fpc")
        if self.lonely not in LONELY:
            raise unknown("value", str(self.lonely), LONELY, "--lonely")
        if self.replicate_weights is None and (self.replicate_scale or self.replicate_type):
            raise InputError("a scale or a type needs --replicate-weights")
        if self.replicate_weights is not None and not self.weights:
            raise InputError("replicate weights need the full ones, in --weights")
        try:
            re.compile(self.replicate_weights or "")
        except re.error as error:
            raise InputError(f"not a regular expression: {error}", place="--replicate-weights") from None

    @property
    def roles(self) -> Roles:
        numbers = set(filter(None, [self.weights, *self.fpc]))
        identifiers = set(filter(None, [self.strata, *self.clusters]))
        return Roles(numbers | identifiers, numbers, identifiers, pattern=self.replicate_weights)


class DeclaredDesign:
    """Clusters are nested in strata. Without `fpc` the first stage is taken as drawn with replacement.

    A row of weight 0 is no unit of `draw`, but its cluster still counts in its stratum, as it does in R survey.
    """

    def __init__(self, given: DesignColumns, data: Population, header: Sequence[str]) -> None:
        self._given = given
        self._data = data
        self.warnings: list[str] = []
        with at("--weights"):
            weights = self._weights() if given.weights else np.ones(data.size)
        self.kept = weights > 0
        # The rows that have a place in the design.
        self._rows = np.flatnonzero(self.kept | ~self._lacks_design())
        stages, probabilities = self._stages()
        kept_weights = weights[self.kept] if given.weights or not given.fpc else 1 / probabilities
        self.draw = Draw(np.arange(len(kept_weights))[None], kept_weights[None], stages)
        self.replicate_names = [name for name in given.roles.matching(header) if name != given.weights]
        if given.replicate_weights is not None:
            self.draw.supplied = self._supplied(weights)
        self.warnings += self._warnings()

    def _weights(self) -> np.ndarray:
        name = str(self._given.weights)
        values = self._data.numeric(name)[0]
        if (wrong := np.flatnonzero(~(values >= 0))).size:
            hint = "A row that is not in the sample needs the weight 0."
            raise InputError(f'"{name}" is missing or negative in {len(wrong)} rows, first in row {wrong[0] + 1}', hint)
        if not values.any():
            raise InputError(f'"{name}" is 0 in every row')
        return values

    def _lacks_design(self) -> np.ndarray:
        given, columns = self._given, self._data.columns
        names = [name for name in [given.strata, *given.clusters, *given.fpc] if name in columns]
        return np.any([np.zeros(self._data.size, bool), *(is_gap(columns[str(name)][0]) for name in names)], axis=0)

    def _column(self, name: str) -> np.ndarray:
        values = self._data.column(name)[0, self._rows]
        if (gaps := self._rows[is_gap(values)]).size:
            raise InputError(f'"{name}" is missing in {len(gaps)} rows, first in row {gaps[0] + 1}')
        return values

    def _codes(self, name: str) -> np.ndarray:
        return np.unique(self._column(name), return_inverse=True)[1]

    def _stages(self) -> tuple[list[Stage], np.ndarray]:
        """And the probability of selection of each row that is kept."""
        given, size = self._given, len(self._rows)
        with at("--strata"):
            parents = self._codes(given.strata) if given.strata else np.zeros(size, np.int64)
        stages, kept = [], self.kept[self._rows]
        probabilities = np.ones(size)  # of selection at the stages so far
        for depth in range(max(len(given.fpc), 1)):
            with at("--clusters"):
                labels = self._codes(given.clusters[depth]) if given.clusters else np.arange(size)
            _, first, members = np.unique(parents * size + labels, return_index=True, return_inverse=True)
            with at("--fpc"):
                fraction = self._fractions(given.fpc[depth], parents, first, members) if given.fpc else np.zeros(size)
            stage = Stage(parents[None, first], fraction[None, first], members[None, kept], probabilities[None, first])
            stages.append(replace(stage, lonely=given.lonely))
            parents = members
            probabilities = probabilities * fraction
        return stages, probabilities[kept]

    def _fractions(self, name: str, parents: np.ndarray, first_rows: np.ndarray, members: np.ndarray) -> np.ndarray:
        """From a column of probabilities or of population sizes. `first_rows` has a row of each sampling unit."""
        self._data.numeric(name)
        values = self._column(name)
        if (wrong := self._rows[values <= 0]).size:
            raise InputError(f'"{name}" is zero or negative in {len(wrong)} rows, first in row {wrong[0] + 1}')
        if values.max() <= 1:
            if (values != values[first_rows][members]).any():
                raise InputError(f'"{name}" varies within a cluster')
            return values
        _, first_of_parent = np.unique(parents, return_index=True)
        if (values != values[first_of_parent][parents]).any():
            hint = "For unequal probabilities, give the probabilities themselves."
            raise InputError(f'"{name}" varies within a stratum or cluster', hint)
        fraction = np.bincount(parents[first_rows])[parents] / values
        if (fraction > 1).any():
            raise InputError(f'"{name}" is below the number sampled in a stratum or cluster')
        return fraction

    def _supplied(self, weights: np.ndarray) -> SuppliedWeights:
        given, names = self._given, self.replicate_names
        with at("--replicate-weights"):
            if len(names) < 2:
                problem = f'"{given.replicate_weights}" matches {len(names)} columns besides the full weights'
                raise InputError(problem, r"It is a regular expression, such as 'repwt\d+'.")
            factors, notes = replicate_factors(names, np.vstack([self._data.numeric(name) for name in names]), weights)
        self.warnings += notes
        coefficients = replicate_coefficients(factors, given.replicate_type, given.replicate_scale)
        return SuppliedWeights(factors, coefficients, whole_design=not (given.strata or given.clusters))

    def _warnings(self) -> Iterator[str]:
        given, weights = self._given, self.draw.weights
        if not given.weights and not given.fpc:
            yield "No --weights or --fpc: every weight is 1."
        elif given.weights and weights.mean() < 1.001 and self.draw.fractions.min() < 1:
            yield (
                f"The weights add up to {weights.sum():.6g} for {weights.size:,} rows, so they are scaled and do not "
                "sum to a population. Means and their variances hold, but a total is on their scale."
            )
        first = self.draw.stages[0]
        if given.lonely == "fail" and self.draw.lone()[0]:
            where = "A stratum or cluster has"
            if given.strata and first.alone.any():
                labels = level_labels(np.unique(self._column(given.strata))[first.strata[first.alone]])
                where = f"Of {given.strata}, {', '.join(labels[:10])} {'has' if len(labels) == 1 else 'have'}"
            yield f"{where} one sampled unit or cluster. For a variance, set --lonely to certainty, adjust or average."

    def description(self) -> str:
        given, first = self._given, self.draw.stages[0]
        parts = [f"{first.strata_count:,} strata"] if given.strata else []
        parts += [f"{first.strata.size:,} clusters"] if given.clusters else []
        parts += ["unequal probabilities"] if first.unequal else []
        parts.append(f"weights that add up to {self.draw.weights.sum():,.10g}")
        if supplied := self.draw.supplied:
            names, scales = self.replicate_names, sorted({f"{scale:.4g}" for scale in supplied.coefficients})
            scale = scales[0] if len(scales) == 1 else f"{scales[0]} to {scales[-1]}"
            parts.append(f"{len(names)} replicate weights, {names[0]} to {names[-1]}, with a scale of {scale}")
        zeros = f" {count:,} rows have weight 0, and are in no estimate." if (count := (~self.kept).sum()) else ""
        return f"The design has {'; '.join(parts)}.{zeros}"
