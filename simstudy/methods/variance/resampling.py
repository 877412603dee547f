"""The bootstrap and the jackknife: the whole method is redone under each set of replicate weights.

Random residuals are not redrawn, which would count their variance more than once. The replicates use
the method's expected values, and the residuals' variance, Haziza and Rao (2006), (37), is added.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from simstudy.kernels.compile import Failure
from simstudy.methods.base import Completed, Method
from simstudy.methods.variance.base import Variance, VarianceEstimator
from simstudy.survey.estimands import Estimand
from simstudy.survey.replicate_weights import bootstrap_factors, jackknife_factors
from simstudy.survey.stages import Draw


class Resampling(VarianceEstimator):
    slow = True

    def factors(self, draw: Draw, rng: Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of factors on one sample's weights, each row with the coefficient of its square."""
        raise NotImplementedError

    def centre(self, replicates: np.ndarray, full: np.ndarray) -> np.ndarray:
        return full

    def estimate_all(self, completed: Completed, estimands: Sequence[Estimand], level: float) -> list[Variance]:
        sample, method = completed.sample, completed.method.expected()

        def estimates(source: Completed) -> np.ndarray:
            return np.array([source.estimate(estimand)[0] for estimand in estimands])

        full = estimates(Completed(method, completed.label, sample, estimands))
        values, limits = np.zeros(full.shape), np.array([full, full])
        for r in np.flatnonzero(~sample.draw.lone() & np.isfinite(full).any(axis=0)):
            batches, coefficients = [], []
            for factors, own in self.factors(sample.draw.rows(slice(r, r + 1)), sample.stream(f"resample:{r}")):
                batches.append(estimates(Completed(method, completed.label, sample.reweighted(int(r), factors), estimands)))
                coefficients.append(own)
            if batches:
                replicates = np.hstack(batches)
                squares = (replicates - self.centre(replicates, full[:, r])[:, None]) ** 2
                values[:, r] = (squares * np.concatenate(coefficients)).sum(axis=1)
                if self.interval == "percentile":
                    tails = np.round([0.5 - level / 2, 0.5 + level / 2], 12) - 1e-13
                    limits[:, :, r] = np.quantile(replicates, tails, axis=1, method="inverted_cdf")
        return [
            Variance(
                values[k] + completed.imputation_variance(estimand),
                np.isnan(values[k]) * Failure.RESAMPLE,
                limits=(limits[0, k], limits[1, k]) if self.interval == "percentile" else None,
            )
            for k, estimand in enumerate(estimands)
        ]


class Bootstrap(Resampling):
    """Rao, Wu and Yue (1992). Percentile limits are the order statistics αB and (1 − α)B."""

    interval: Literal["normal", "t", "percentile"] = "normal"  # type: ignore[assignment]
    replicates: int = Field(default=200, ge=2, le=1_000_000)

    def objection(self, method: Method, estimand: Estimand, items: list[str]) -> str | None:
        if items and method.expected() is not method and (self.interval == "percentile" or not estimand.smooth):
            return "with random residuals it gives normal and t intervals for totals, means and ratios only"
        return None

    def factors(self, draw: Draw, rng: Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for factors in bootstrap_factors(draw, self.replicates, rng):
            yield factors, np.full(len(factors), 1 / (self.replicates - 1))

    def centre(self, replicates: np.ndarray, full: np.ndarray) -> np.ndarray:
        return replicates.mean(axis=1)


class Jackknife(Resampling):
    """Delete-one or, with `groups`, delete-a-group; centred on the full-sample estimate."""

    groups: int | None = Field(default=None, ge=2)

    def objection(self, method: Method, estimand: Estimand, items: list[str]) -> str | None:
        return None if estimand.smooth else "the jackknife is not consistent for a quantile; use the bootstrap"

    def factors(self, draw: Draw, rng: Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return jackknife_factors(draw, self.groups, rng)
