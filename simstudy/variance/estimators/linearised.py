"""Linearisation under the reverse approach: Haziza and Rao (2006), section 4, and its like for other methods."""

from functools import partial
from typing import ClassVar

import numpy as np
from pydantic import Field

from simstudy.methods.completed import Completed
from simstudy.methods.derivative import Form
from simstudy.methods.imputation.regression import Regression
from simstudy.methods.models.donor_fit import DonorFit
from simstudy.methods.models.response import class_rates
from simstudy.methods.properties import Noise
from simstudy.methods.situation import Situation
from simstudy.survey.estimands import Estimand, Quantile
from simstudy.survey.sample import Sample
from simstudy.variance.estimators.base import Variance, VarianceEstimator, domain_degrees
from simstudy.variance.linearisation.imputation_noise import imputation_variance
from simstudy.variance.linearisation.leverage import leverage_of
from simstudy.variance.linearisation.nonresponse import (
    effective_degrees,
    own_nonresponse_terms,
    own_nonresponse_variance,
)
from simstudy.variance.linearisation.terms import AS_GIVEN, Linearisation, linearise
from simstudy.variance.linearisation.woodruff import woodruff

SMALL_FRACTION = 0.1


class Linearised(VarianceEstimator):
    """The design's variance of the estimate's derivative by the weights, plus the nonresponse and imputation variances.

    After regression imputation that is Haziza and Rao's (38) + (36) + (37). It also serves donor methods,
    multiple imputation, weighting and pipelines of these, and takes classes as fixed.

    Their (36) is used for one imputed item, where they derive it or where no sampling fraction is above 1/10.
    Elsewhere a general term takes its place, which holds however the response varies.
    """

    kind = "linearised"
    refits_response: ClassVar[bool] = True

    corrected: bool = Field(
        default=False,
        description="always take the general term, and allow for leverage and for classes of a response score",
    )

    def estimate(self, completed: Completed, estimand: Estimand, level: float) -> Variance:
        if isinstance(estimand, Quantile):
            return woodruff(completed, estimand, self.variance, level if self.interval is None else None)
        variance = Variance(self.variance(completed, estimand))
        if self.corrected and self.interval == "t":
            degrees = np.minimum(domain_degrees(completed, estimand), effective_degrees(completed, estimand))
            variance.degrees = np.minimum(degrees, leverage_of(completed, estimand).degrees)
        return variance

    def variance(self, completed: Completed, estimand: Estimand) -> np.ndarray:
        """Of a smooth estimand."""
        linearisation = linearise(completed, estimand, Form(self.refits_response, self.corrected))
        noise = _noise(completed, estimand, linearisation)
        terms = (
            linearisation.terms * leverage_of(completed, estimand).factors if self.corrected else linearisation.terms
        )
        inside = partial(completed.contributing, estimand)
        sampling = 0.0 if estimand.of_sample else completed.sample.draw.variance_of_sum(terms, inside)
        if self.corrected and not estimand.of_sample:
            sampling = sampling + leverage_of(completed, estimand).added
        nonresponse = self._nonresponse(completed, estimand, linearisation)
        if self.corrected and (leverage := leverage_of(completed, estimand)).on_nonresponse:
            own = own_nonresponse_terms(completed, estimand, Form(self.refits_response, self.corrected))
            nonresponse = nonresponse + (own * (leverage.factors**2 - 1)).sum(axis=1)
        return sampling + nonresponse + noise

    def _nonresponse(self, completed: Completed, estimand: Estimand, linearisation: Linearisation) -> np.ndarray:
        sample = completed.sample

        def general() -> np.ndarray:
            return own_nonresponse_variance(completed, estimand, Form(self.refits_response, self.corrected))

        if (
            self.corrected
            or sample.reference.responding_together
            or not has_printed_term(completed.situation(estimand))
        ):
            return general()
        small = (sample.present * sample.draw.fractions).max(axis=1) <= SMALL_FRACTION + 1e-12
        printed = _printed_term(sample, linearisation)
        (argument,) = linearisation.arguments
        if small.all() or _in_papers_setting(completed, argument.item):
            return printed
        return np.where(small, printed, general())


class LinearisedFixedResponse(Linearised):
    """Haziza and Rao's (34) + (36) + (37): the fitted response probabilities are taken as known."""

    kind = "linearised_fixed_response"
    refits_response = False


def has_printed_term(situation: Situation) -> bool:
    """Whether (36) is written for such a method and estimand."""
    method, estimand = situation.method, situation.estimand
    one_fit = (
        method.completions == 1 and method.noise is not Noise.DEPENDENT and not (method.matches or method.calibrated)
    )
    one_item = situation.one_step and len(situation.imputed) == 1
    return one_fit and one_item and estimand.linear and not estimand.of_sample


def _in_papers_setting(completed: Completed, item: str) -> bool:
    """Whether Haziza and Rao derive (36) for it: a regression with a response model, and a variance among its terms."""
    step = completed.imputer(item)
    if not isinstance(step, Regression) or step.response_model is None:
        return False
    return completed.sample.spans(step.formula(item), step.variance_function(item))


def variance_through_weights(completed: Completed, estimand: Estimand) -> np.ndarray:
    """Of a smooth estimand, with the imputed values taken as given. Over several imputations, its mean."""
    draw, each = completed.sample.draw, []
    for member in completed.members():
        terms = linearise(member, estimand, AS_GIVEN).terms
        sampling = 0.0 if estimand.of_sample else draw.variance_of_sum(terms, partial(member.contributing, estimand))
        each.append(sampling + own_nonresponse_variance(member, estimand, AS_GIVEN))
    return np.mean(each, axis=0)


def _printed_term(sample: Sample, linearisation: Linearisation) -> np.ndarray:
    """(36). Without a response model, p is the response rate of the class.

    It takes 1/w as the sampling fraction. Independent units, and weights scaled down to the sample, do not give one.
    """
    weights = np.where(sample.present, sample.weights, np.inf)
    scaled_down = (weights < 1 - 1e-9).any(axis=1) | (sample.weights <= 1).all(axis=1) | sample.independent
    fractions = np.where(np.reshape(scaled_down, (-1, 1)), sample.draw.fractions, 1 / weights)
    (argument,) = linearisation.arguments
    error = linearisation.stages[0].errors[0]
    odds = class_rates(sample, argument.item, argument.fit.grouping).odds if error.odds is None else error.odds
    by_value = error.coefficients + argument.slopes
    return (fractions * odds / (1 + odds) * (by_value * error.residuals) ** 2).sum(axis=1)


def _noise(completed: Completed, estimand: Estimand, linearisation: Linearisation) -> np.ndarray | float:
    """After matching the donors are taken as given, and what remains is their distance from their recipients."""
    if not completed.situation(estimand).method.matches or not linearisation.arguments:
        return imputation_variance(completed, estimand)
    noise = np.zeros(len(linearisation.terms))
    for argument in linearisation.arguments:
        assert isinstance(argument.fit, DonorFit) and argument.fit.gaps is not None
        gaps = argument.fit.gaps
        if len(gaps) == 1:
            noise += (argument.slopes**2 * argument.fit.noise_variance).sum(axis=1)
        else:
            noise += (argument.slopes * gaps).sum(axis=2).var(axis=0, ddof=1) / len(gaps)
    return noise
