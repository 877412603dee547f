"""Nonresponse from several sources that act in turn: Hinde and Chambers (1991), section 2."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, model_validator

from simstudy.errors import InputError
from simstudy.kernels.deviates import normals
from simstudy.language.functions import normal_cdf
from simstudy.language.options import OptionalExpression, Options, RequiredExpression, at, parsed_by
from simstudy.survey.population import Population
from simstudy.survey.response import Mechanism
from simstudy.survey.stages import Draw

MAX_SOURCES = 20


class FollowUp(Options):
    """A simple random subsample of one source's nonrespondents, or all of them if they are fewer."""

    source: int = Field(ge=1)
    size: int = Field(ge=1)
    variable: str = "followed_up"


class Sources(Mechanism):
    """A unit is lost to the first source whose standard normal latent variable passes its threshold.

    The latent variables are independent of each other, and have `correlations` with `error`, which is
    standardised over the population. `variable` records the source, and is 0 for respondents.
    """

    kind = "sources"

    thresholds: list[RequiredExpression] = Field(min_length=1, max_length=MAX_SOURCES)
    error: OptionalExpression = None
    correlations: list[float] | None = None
    exempt: OptionalExpression = None
    variable: str = "source"
    follow_up: Annotated[FollowUp | None, parsed_by(FollowUp.parse)] = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.error is None) != (self.correlations is None):
            raise InputError("error and correlations go together", place="correlations")
        if len(self._rho) != len(self.thresholds) or self._rho @ self._rho >= 1:
            raise InputError("give one for each threshold, with squares that add up to less than 1", "", "correlations")
        if self.follow_up and self.follow_up.source > len(self.thresholds):
            raise InputError(f"there are only {len(self.thresholds)} sources", place="follow_up.source")
        return self

    @property
    def _rho(self) -> np.ndarray:
        return np.zeros(len(self.thresholds)) if self.correlations is None else np.array(self.correlations)

    def variables(self) -> dict[str, int]:
        return {self.variable: len(self.thresholds)} | ({self.follow_up.variable: 1} if self.follow_up else {})

    def _margins(self, population: Population) -> np.ndarray:
        """Each threshold less the mean of its latent variable given the error: (copies × units, sources)."""
        with at("thresholds"):
            margins = np.stack([population.values(threshold).ravel() for threshold in self.thresholds], axis=1)
        if self.error:
            with at("error"):
                error = population.values(self.error)
                if not np.ptp(error, axis=1).all():
                    raise InputError("it is the same for every unit")
            known = population.reference.values(self.error)
            centre = population.reference.average(known)
            standard = (error - centre) / np.sqrt(population.reference.average((known - centre) ** 2))
            margins -= standard.reshape(-1, 1) * self._rho
        if self.exempt:
            with at("exempt"):
                margins[population.values(self.exempt).ravel() != 0] = np.inf
        return margins

    def probabilities(self, population: Population) -> np.ndarray:
        """NaN where two sources are nonignorable, because they are then dependent given the error."""
        margins = population.shared(self.key, lambda: self._margins(population))
        if np.count_nonzero(self._rho) > 1:
            return np.full(population.shape, np.nan)
        return normal_cdf(margins / np.sqrt(1 - self._rho**2)).prod(axis=1).reshape(population.shape)

    def respond(
        self, population: Population, item: str, draw: Draw, streams: Callable[[str], Generator]
    ) -> tuple[np.ndarray, dict[str, Any]]:
        rho = self._rho
        latent = normals(streams(f"response:{item}"), (*draw.units.shape, len(rho)))
        latent = latent @ np.linalg.cholesky(np.eye(len(rho)) - np.outer(rho, rho)).T
        lost = latent > population.shared(self.key, lambda: self._margins(population))[draw.units]
        source = np.where(lost.any(axis=2) & (draw.weights != 0), lost.argmax(axis=2) + 1.0, 0.0)
        drawn = {self.variable: source}
        if self.follow_up:
            eligible = source == self.follow_up.source
            keys = np.where(eligible, streams(f"follow_up:{item}").random(source.shape), 2.0)
            drawn[self.follow_up.variable] = 1.0 * (eligible & (keys.argsort().argsort() < self.follow_up.size))
        return source == 0, drawn
