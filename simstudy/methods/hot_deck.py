"""Weighted random hot decks: Chauvet and Haziza (2011), section 2."""

from typing import Literal

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.language.options import at
from simstudy.methods.base import Completed, Imputed, first_failure
from simstudy.methods.classes import ScoreClasses
from simstudy.methods.donors import choose_donors, residual_objection
from simstudy.methods.linear_model import Classed
from simstudy.methods.multiple import Repeatable
from simstudy.methods.regression import Mean
from simstudy.survey.estimands import Correlation, Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class HotDeck(Classed, Repeatable):
    """A random donor, with probability proportional to its weight.

    `marginal` imputes each item from its own respondents, and `common` takes all of a unit's missing
    items from one complete donor. `hybrid` uses a common donor only where every item is missing. With
    several `imputations`, each first scales the donors' weights as the Bayesian bootstrap does.
    """

    donors: Literal["marginal", "common", "hybrid"] = "marginal"
    residuals: Literal["random", "balanced"] = "random"
    bias_adjusted: bool = False

    categorical = True

    def expected(self) -> Mean:
        return Mean().model_copy(update={"classes": self.classes})

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if self.residuals == "balanced":
            with at("residuals"):
                population.numeric(item)
        if self.imputations > 1 and (self.residuals == "balanced" or self.bias_adjusted):
            raise InputError("it takes neither balancing nor the adjustment (7)", place="imputations")
        with at("classes"):
            if self.classes and self.bias_adjusted:
                raise InputError("the adjustment (7) is for a hot deck without classes")
            if isinstance(self.classes, ScoreClasses) and self.donors != "marginal":
                raise InputError("score classes differ by item, so they need marginal donors")

    def check_estimand(self, estimand: Estimand, items: list[str]) -> None:
        if self.bias_adjusted and (not isinstance(estimand, Correlation) or estimand.derived):
            raise InputError("the adjustment (7) is for the correlation of two variables", place="bias_adjusted")

    def variance_objection(self, estimand: Estimand) -> str | None:
        if self.donors != "marginal":
            return "the imputation variance of common donors has no formula here"
        return residual_objection(self.residuals, estimand)

    def impute_all(self, sample: Sample, items: list[str], label: str) -> dict[str, Imputed]:
        w, present = sample.weights, sample.weights != 0
        missing = {item: ~sample.response[item] & present for item in items}
        combine = np.any if self.donors == "common" else np.all
        shared = combine(list(missing.values()), axis=0) & (self.donors != "marginal")
        done = {item: Imputed(sample.zero_filled(item), np.zeros(len(w), np.int8)) for item in items}
        draws = [([item], missing[item] & ~shared) for item in items]
        for names, recipients in draws + [(items, shared)] * (self.donors != "marginal"):
            grouping, weights = self.grouping(sample, names[0]), w * sample.observed(names)
            if self.imputations > 1:
                weights *= sample.stream(f"method:{label}:{names}:prior").standard_exponential(w.shape)
            balance = [(w * missing[name], sample.zero_filled(name)) for name in names]
            rng = sample.stream(f"method:{label}:{names}:{recipients is shared}")
            donors = choose_donors(
                weights, recipients, grouping, rng, balance if self.residuals == "balanced" else None
            )
            stranded = (recipients & (grouping.sums(weights) == 0)).any(axis=1) * Failure.NO_RESPONDENTS
            for name in names:
                y, item = sample.zero_filled(name), done[name]
                item.values = np.where(recipients & missing[name], np.take_along_axis(y, donors, 1), item.values)
                item.failure, item.facts = first_failure(item.failure, grouping.failure, stranded), grouping.facts
                if self.donors == "marginal" and self.residuals == "random" and y.dtype.kind == "f":
                    deviations = y - grouping.ratio(weights * y, weights)
                    item.noise_variance = recipients * grouping.ratio(weights * deviations**2, weights)
        return done

    def adjust(self, completed: Completed, estimand: Estimand, estimates: np.ndarray) -> np.ndarray:
        """(7): divide by the weighted share of units whose pair comes from one unit. Cut at −1 as well as 1."""
        if not self.bias_adjusted:
            return estimates
        x, y = (completed.sample.observed([name]) for name in estimand.arguments)
        paired, weights = x & y if self.donors == "marginal" else x == y, completed.weights(estimand)
        share = (weights * paired).sum(axis=1) / weights.sum(axis=1)
        return np.where(share > 0, np.clip(estimates / share, -1, 1), np.nan)
