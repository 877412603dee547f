"""Weighted random hot decks: Chauvet and Haziza (2011), section 2."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.language.options import at
from simstudy.methods.abilities import CorrectsEstimates, HasExpectation
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.models.classes import ScoreClasses
from simstudy.methods.models.donor_fit import DonorPool, DonorPools
from simstudy.methods.models.donors import Balance, choose_donors
from simstudy.methods.models.options import Classed, Drawing, Fitted
from simstudy.methods.models.parameter_draw import redrawn_weights
from simstudy.methods.properties import Noise, Properties
from simstudy.survey.estimands import Correlation, Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


@dataclass
class _Round:
    """One draw of donors, who have all the `items` and give those that their recipient lacks."""

    items: list[str]
    recipients: np.ndarray
    common: bool


class HotDeck(Classed, Drawing, Fitted, HasExpectation, CorrectsEstimates):
    """A random donor, with probability proportional to its weight.

    `marginal` imputes each item from its own respondents, and `common` takes all of a unit's missing
    items from one complete donor. `hybrid` uses a common donor only where every item is missing. With
    several `imputations`, each first scales the donors' weights as the Bayesian bootstrap does.
    """

    kind = "hot_deck"

    donors: Literal["marginal", "common", "hybrid"] = "marginal"
    residuals: Literal["random", "balanced"] = "random"
    bias_adjusted: bool = Field(default=False, description="correct a correlation for the bias of imputation")

    @cached_property
    def properties(self) -> Properties:
        if self.residuals == "balanced":
            noise = Noise.BALANCED
        else:
            independent = self.donors == "marginal" and self.imputations == 1 and self.draws == "none"
            noise = Noise.INDEPENDENT if independent else Noise.DEPENDENT
        properties = Properties(
            completions=self.imputations,
            donates=True,
            proper=self.draws != "none",
            bias_adjusted=self.bias_adjusted,
            noise=noise,
            linear=True,
            needs_numbers=False,
        )
        return self.with_classes(properties)

    def expected(self) -> "HotDeck":
        return ExpectedHotDeck.model_construct(classes=self.classes, donors=self.donors, fit_weights=self.fit_weights)

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if self.residuals == "balanced":
            with at("residuals"):
                population.numeric(item)
        if self.imputations > 1 and (self.residuals == "balanced" or self.bias_adjusted):
            raise InputError("it takes neither balancing nor the adjustment (7)", "Remove it.", "imputations")
        if self.draws != "none" and self.residuals == "balanced":
            raise InputError(
                "parameters are not drawn with balancing", 'Set parameter_draw = "none".', "parameter_draw"
            )
        with at("classes"):
            if self.classes and self.bias_adjusted:
                raise InputError("the adjustment (7) is for a hot deck without classes")
            if isinstance(self.classes, ScoreClasses) and self.donors != "marginal":
                raise InputError("score classes differ by item, so they need marginal donors")

    def check_estimand(self, estimand: Estimand) -> None:
        if self.bias_adjusted and (not isinstance(estimand, Correlation) or estimand.derived):
            raise InputError("the adjustment (7) is for the correlation of two variables", place="bias_adjusted")

    def impute_all(self, sample: Sample, items: list[str], label: str) -> dict[str, Imputed]:
        imputed = {}
        donor_weights = self.fitting(sample).weights
        for item in items:
            grouping = self.grouping(sample, item)
            pools = DonorPools(sample.response[item], donor_weights * sample.response[item], grouping)
            imputed[item] = Imputed(
                sample.zero_filled(item), np.zeros(len(sample.weights), np.int8), grouping.facts, pools
            )
        for donation in self._rounds(sample, items):
            grouping = self.grouping(sample, donation.items[0])
            weights = donor_weights * sample.observed(donation.items)
            stranded = (donation.recipients & (grouping.sums(weights) == 0)).any(axis=1) * Failure.NO_RESPONDENTS
            for item in donation.items:
                imputed[item].failure = first_failure(imputed[item].failure, grouping.failure, stranded)
                imputed[item].fit.pools.append(DonorPool(donation.recipients & sample.recipients(item), weights))
            self._donate(sample, donation, weights, label, imputed)
        return imputed

    def keeps_relation(self, sample: Sample, other: str, items: list[str]) -> np.ndarray:
        """The recipients whose values keep it with `other`: they are from one donor, or (7) corrects for them."""
        last = self._rounds(sample, items)[-1]
        return last.recipients & ~sample.observed([other]) & last.common | self.bias_adjusted

    def _rounds(self, sample: Sample, items: list[str]) -> list[_Round]:
        if self.donors == "marginal":
            return [_Round([item], sample.recipients(item), common=False) for item in items]
        lacking = np.array([sample.recipients(item) for item in items])
        from_one_donor = lacking.sum(axis=0) >= (1 if self.donors == "common" else len(items))
        marginal = [_Round([item], sample.recipients(item) & ~from_one_donor, common=False) for item in items]
        return [*marginal, _Round(items, from_one_donor, common=True)]

    def _donate(
        self, sample: Sample, donation: _Round, weights: np.ndarray, label: str, imputed: dict[str, Imputed]
    ) -> None:
        stream = f"method:{label}:{donation.items}"
        grouping = self.grouping(sample, donation.items[0])
        weights = redrawn_weights(self.draws, sample, stream, weights, grouping)
        balance = None
        if self.residuals == "balanced":
            balance = [Balance(sample.weights * sample.recipients(i), sample.zero_filled(i)) for i in donation.items]
        rng = sample.stream(f"{stream}:{donation.common}")
        donors = choose_donors(weights, donation.recipients, grouping, rng, balance)
        for item in donation.items:
            takes = donation.recipients & sample.recipients(item)
            donated = np.take_along_axis(sample.zero_filled(item), donors, 1)
            imputed[item].values = np.where(takes, donated, imputed[item].values)

    def correct(self, sample: Sample, estimand: Estimand, weights: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """(7): divide by the weighted share of units whose pair comes from one unit. Cut at −1 as well as 1."""
        if not self.bias_adjusted:
            return estimates
        has_x, has_y = (sample.observed([name]) for name in estimand.arguments)
        paired = has_x & has_y if self.donors == "marginal" else has_x == has_y
        share = (weights * paired).sum(axis=1) / weights.sum(axis=1)
        return np.where(share > 0, np.clip(estimates / share, -1, 1), np.nan)


class ExpectedHotDeck(HotDeck):
    """Each recipient gets the mean over its donors, of the item and of any function of it."""

    kind = "expected hot_deck"

    @cached_property
    def properties(self) -> Properties:
        return self.with_classes(Properties(donates=True, linear=True, needs_numbers=False))

    def expected(self) -> "HotDeck":
        return self

    def impute_all(self, sample: Sample, items: list[str], label: str) -> dict[str, Imputed]:
        imputed = super().impute_all(sample, items, label)
        for item in imputed.values():
            item.averaged = True
            if item.values.dtype.kind == "f":
                item.values = item.fit.of(item.values).values
        return imputed

    def _donate(
        self, sample: Sample, donation: _Round, weights: np.ndarray, label: str, imputed: dict[str, Imputed]
    ) -> None:
        """No donor is drawn."""
