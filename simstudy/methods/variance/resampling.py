"""The bootstrap and the jackknife: the whole method is redone under each set of replicate weights.

Random residuals are not redrawn, which would count their variance more than once. The replicates use
the method's expected values, and the residuals' variance, Haziza and Rao (2006), (37), is added.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from simstudy.kernels.compile import Failure
from simstudy.methods.base import Completed, Method
from simstudy.methods.variance.base import Variance, VarianceEstimator
from simstudy.survey.estimands import Estimand
from simstudy.survey.replicate_weights import bootstrap_factors, jackknife_factors
from simstudy.survey.sample import Sample
from simstudy.survey.stages import Draw


class Resampling(VarianceEstimator):
    slow = True

    def factors(self, draw: Draw, rng: Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of factors on one sample's weights, each row with the coefficient of its square."""
        raise NotImplementedError

    def centre(self, replicates: np.ndarray, full: np.ndarray) -> np.ndarray:
        return full

    def _replicates(self, completed: Completed, estimands: Sequence[Estimand]) -> tuple[np.ndarray, list[Any]]:
        """The variances, and for percentile intervals each sample's replicate estimates."""
        sample, method, label = completed.sample, completed.method.expected(), completed.label

        def estimates(source: Sample) -> np.ndarray:
            done = Completed(method, label, source, estimands)
            return np.array([done.estimate(estimand)[0] for estimand in estimands])

        full = estimates(sample)
        values, kept = np.zeros(full.shape), list(full.T[:, :, None])
        for r in np.flatnonzero(~sample.draw.lone() & np.isfinite(full).any(axis=0)).tolist():
            batches, coefficients = [], []
            for factors, own in self.factors(sample.draw.rows(slice(r, r + 1)), sample.stream(f"resample:{r}")):
                batches.append(estimates(sample.reweighted(r, factors)))
                coefficients.append(own)
            if batches:
                replicates = np.hstack(batches)
                squares = (replicates - self.centre(replicates, full[:, r])[:, None]) ** 2
                values[:, r] = (squares * np.concatenate(coefficients)).sum(axis=1)
                kept[r] = replicates if self.interval == "percentile" else kept[r]
        return values, kept

    def estimate_all(self, completed: Completed, estimands: Sequence[Estimand], level: float) -> list[Variance]:
        key = ("resampled", self.key, repr(completed.method), repr(estimands))
        values, replicates = completed.sample.shared(key, lambda: self._replicates(completed, estimands))
        variances = [
            Variance(value + completed.imputation_variance(estimand), np.isnan(value) * Failure.RESAMPLE)
            for value, estimand in zip(values, estimands, strict=True)
        ]
        if self.interval == "percentile":
            tails = np.round([0.5 - level / 2, 0.5 + level / 2], 12) - 1e-13
            limits = np.array([np.quantile(own, tails, axis=1, method="inverted_cdf") for own in replicates])
            for k, variance in enumerate(variances):
                variance.limits = limits[:, 0, k], limits[:, 1, k]
        return variances


class Bootstrap(Resampling):
    """Rao, Wu and Yue (1992). Percentile limits are the order statistics αB and (1 − α)B."""

    interval: Literal["normal", "t", "percentile"] = "normal"  # type: ignore[assignment]
    replicates: int = Field(default=200, ge=2, le=1_000_000)

    def objection(self, method: Method, estimand: Estimand, items: list[str]) -> str | None:
        if items and getattr(method, "residuals", None) == "random" and self.interval == "percentile":
            return "a percentile interval would leave out the variance of the random residuals"
        return method.variance_objection(estimand) if items else None

    def factors(self, draw: Draw, rng: Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for factors in bootstrap_factors(draw, self.replicates, rng):
            yield factors, np.full(len(factors), 1 / (self.replicates - 1))

    def centre(self, replicates: np.ndarray, full: np.ndarray) -> np.ndarray:
        return replicates.mean(axis=1)


class Jackknife(Resampling):
    """Delete-one or, with `groups`, delete-a-group; centred on the full-sample estimate."""

    groups: int | None = Field(default=None, ge=2)

    def objection(self, method: Method, estimand: Estimand, items: list[str]) -> str | None:
        if not estimand.smooth:
            return "the jackknife is not consistent for a quantile; use the bootstrap"
        return method.variance_objection(estimand) if items else None

    def factors(self, draw: Draw, rng: Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return jackknife_factors(draw, self.groups, rng)
