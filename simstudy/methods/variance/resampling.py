"""The bootstrap and the jackknife: the whole method is redone under each set of replicate weights.

Random residuals are not redrawn, which would count their variance more than once. The replicates use
the method's expected values, and the residuals' variance, Haziza and Rao (2006), (37), is added.

A random plug-in has no expected values to offer. It is run twice under each set of weights, so that its
noise cancels from the covariance of the two runs. Its variance on the full sample is then added.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from simstudy.kernels.failures import Failure
from simstudy.language.identity import identity
from simstudy.methods.base import Method
from simstudy.methods.completed import Completed, resampled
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

    def _deviations(
        self, method: Method, label: str, sample: Sample, r: int, estimands: Sequence[Estimand], full: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One sample's replicate estimates, and their deviations times the roots of their coefficients."""
        coefficients = []

        def batches() -> Iterator[np.ndarray]:
            for factors, own in self.factors(sample.draw.rows(slice(r, r + 1)), sample.stream(f"resample:{r}")):
                coefficients.append(own)
                yield factors

        replicates = resampled(method, sample, r, batches(), label, estimands)
        return replicates, (replicates - self.centre(replicates, full)[:, None]) * np.sqrt(np.concatenate(coefficients))

    def _replicates(self, completed: Completed, estimands: Sequence[Estimand]) -> tuple[np.ndarray, np.ndarray, Any]:
        """The variances, failure codes, and for percentile intervals each sample's replicate estimates."""
        sample, method, label = completed.sample, completed.method.expected(), completed.label
        full = (completed if method is completed.method else Completed(method, label, sample, estimands)).estimates()
        values, kept, failure = np.zeros(full.shape), list(full.T[:, :, None]), np.zeros(full.shape[1], np.int32)
        varies = np.any([stage.random.any(axis=1) for stage in sample.draw.stages], axis=0)
        for r in np.flatnonzero(sample.wanted & varies & ~sample.draw.lone() & np.isfinite(full).any(axis=0)).tolist():

            def repeated(count: int, r: int = r) -> np.ndarray:
                return resampled(method, sample, r, [np.ones((count, sample.weights.shape[1]))], label, estimands)

            random = method.properties.python and (np.abs(repeated(3).T - full[:, r]) > 1e-9 * np.abs(full[:, r])).any()
            if random and (not isinstance(self, Bootstrap) or self.interval == "percentile"):
                values[:, r], failure[r] = np.nan, Failure.RANDOM_PLUGIN
                continue
            sample.reasons.last_refit = 0
            replicates, first = self._deviations(method, label, sample, r, estimands, full[:, r])
            second = (
                self._deviations(method, f"{label}:again", sample, r, estimands, full[:, r])[1] if random else first
            )
            values[:, r] = (first * second).sum(axis=1)
            if random:
                values[:, r] += repeated(max(first.shape[1] // 4, 10)).var(axis=1, ddof=1)
            if np.isnan(values[:, r]).any():
                causes = sample.reasons[Failure.RESAMPLE], sample.reasons[sample.reasons.last_refit]
                failure[r] = sample.reasons.code(": ".join(filter(None, causes)))
            kept[r] = replicates if self.interval == "percentile" else kept[r]
        return values, failure, kept

    def estimate_all(self, completed: Completed, estimands: Sequence[Estimand], level: float) -> list[Variance]:
        method, sample = completed.method, completed.sample
        key = (
            "resampled",
            self.key,
            method.expected().key,
            identity(estimands),
            completed.label * method.properties.python,
        )
        values, failure, replicates = sample.shared(
            (key, sample.wanted.tobytes()), lambda: self._replicates(completed, estimands)
        )
        variances = [
            Variance(value + completed.imputation_variance(estimand), np.isnan(value) * failure)
            for value, estimand in zip(values, estimands, strict=True)
        ]
        if self.interval == "percentile":
            tails = np.round([0.5 - level / 2, 0.5 + level / 2], 12) - 1e-13
            limits = np.array([np.sort(own)[:, np.ceil(tails * own.shape[1]).astype(int) - 1] for own in replicates])
            for k, variance in enumerate(variances):
                variance.limits = limits[:, k, 0], limits[:, k, 1]
        return variances


class Bootstrap(Resampling):
    """The bootstrap of Rao, Wu and Yue (1992), with the method redone under each set of weights.

    Percentile limits are the order statistics αB and (1 − α)B.
    """

    kind = "bootstrap"

    interval: Literal["normal", "t", "percentile"] = "normal"  # type: ignore[assignment]
    replicates: int = Field(default=200, ge=2, le=1_000_000, description="sets of weights")

    def factors(self, draw: Draw, rng: Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for factors in bootstrap_factors(draw, self.replicates, rng):
            yield factors, np.full(len(factors), 1 / (self.replicates - 1))

    def centre(self, replicates: np.ndarray, full: np.ndarray) -> np.ndarray:
        return replicates.mean(axis=1)


class Jackknife(Resampling):
    """The delete-one or, with `groups`, delete-a-group jackknife, centred on the full-sample estimate."""

    kind = "jackknife"

    groups: int | None = Field(default=None, ge=2, description="delete one of this many groups, and not one unit")

    def factors(self, draw: Draw, rng: Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return jackknife_factors(draw, self.groups, rng)
