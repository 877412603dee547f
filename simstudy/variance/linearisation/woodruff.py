"""A quantile's interval and variance, from those of the distribution function at it: Woodruff (1952)."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from simstudy.language.expressions import Expression
from simstudy.language.identity import digest
from simstudy.methods.completed import Completed
from simstudy.survey.estimands import Estimand, Mean, Quantile
from simstudy.variance.estimators.base import Variance, domain_degrees, t_multiple

Z = NormalDist().inv_cdf(0.975)


class _AtMost(Expression):
    """Whether an estimand's argument is at most each replicate's own bound."""

    def __init__(self, estimand: Estimand, bounds: np.ndarray) -> None:
        self.estimand = estimand
        self.bounds = bounds
        self.variables = estimand.argument_variables

    def settings(self) -> Any:
        return {"at most": self.estimand, "bounds": digest(self.bounds.tobytes())}

    def linear_in(self, names: Collection[str]) -> bool:
        return set(names).isdisjoint(self.variables)

    def evaluate(
        self, columns: Mapping[str, np.ndarray], size: tuple[int, ...], *unused: Any, **unnamed: Any
    ) -> np.ndarray:
        (name,) = self.estimand.arguments
        values = self.estimand.derived[name].evaluate(columns, size) if self.estimand.derived else columns[name]
        return 1.0 * (values <= self.bounds[:, None])


class _ShareBelow(Mean):
    def of_replicate(self, replicate: int) -> Estimand:
        ((name, at_most),) = self.derived.items()
        assert isinstance(at_most, _AtMost)
        return replace(self, derived={name: _AtMost(at_most.estimand, at_most.bounds[[replicate]])})


def share_below(completed: Completed, quantile: Estimand) -> tuple[Completed, Estimand]:
    """The distribution function at the estimated quantile, as a mean of the same completed samples."""

    def make() -> tuple[Completed, Estimand]:
        name = "(at most the quantile)"
        derived: dict[str, Expression] = {name: _AtMost(quantile, completed.estimate(quantile).values)}
        share = _ShareBelow(
            [name], quantile.where, derived, quantile.of_sample, quantile.weighted, domain_items=quantile.domain_items
        )
        return completed.instead(share), share

    return completed.for_now(quantile, "share below", make)


def woodruff(
    completed: Completed,
    quantile: Quantile,
    variance_of: Callable[[Completed, Estimand], np.ndarray],
    level: float | None = None,
) -> Variance:
    """The variance is that which the length of the 95% normal interval implies. With a `level`, also the limits.

    The limits are those of R survey's `svyquantile`: a t interval about the share that is at most the estimate.
    Heavy ties put that share far above p, and the lower limit is then taken about p.
    """
    at_quantile, share = share_below(completed, quantile)
    error = np.sqrt(variance_of(at_quantile, share))

    def inverse(*shares: np.ndarray) -> np.ndarray:
        each = [quantile.inverse(member.columns, member.weights(quantile), shares) for member in completed.members()]
        return np.mean(each, axis=0)

    below = at_quantile.estimate(share).values
    low, high, low_of_ties, high_of_ties = inverse(
        quantile.p - Z * error, quantile.p + Z * error, below - Z * error, below + Z * error
    )
    length = np.where(high > low, high - low, high_of_ties - low_of_ties)
    variance = Variance((length / (2 * Z)) ** 2)
    if level is not None:
        half = t_multiple(domain_degrees(completed, quantile), level) * error
        lower_centre = np.where(below - quantile.p > half / 2, quantile.p, below)
        variance.limits = inverse(lower_centre - half, below + half)
    return variance
