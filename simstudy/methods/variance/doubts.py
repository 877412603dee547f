"""Reasons why a cell may not be what its reader thinks, and the evidence that turns one into a caution.

Evidence is a number for each replicate. A cell gets the caution if its sum is positive. Most evidence is a part of
the variance less what is tolerated, so that a fault that does not matter in this design gets no caution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.models.response import LOST_WEIGHT_FACT
from simstudy.methods.properties import ResponseFit
from simstudy.methods.situation import Situation
from simstudy.methods.variance.base import degrees_of
from simstudy.methods.variance.linearised import SMALL_FRACTION, Linearised
from simstudy.methods.variance.naive import weighted_influence
from simstudy.methods.variance.nonresponse import effective_degrees
from simstudy.methods.variance.replicate_weights import ignores_repetition
from simstudy.methods.variance.resampling import has_linear_nonresponse
from simstudy.methods.variance.woodruff import share_below
from simstudy.survey.estimands import Estimand

TOLERANCE = 0.05
# Estimators that differ by chance from the reference need more room, and on one real sample more still.
LOOSE_TOLERANCE = 0.08
ONE_SAMPLE_TOLERANCE = 0.25
# Only the first replicates, of the first populations, are weighed, so a long run does not pay for it.
WEIGHED_REPLICATES = 256
SIMULATED_REPLICATES = 24
SIMULATED_SETS = 16

USE_AUTO = 'use variance = "auto".'
REFERENCE = Linearised(corrected=True)


@dataclass
class Case:
    """One cell in one block of samples. A doubt of the estimate itself has no estimator or variance."""

    completed: Completed
    estimand: Estimand
    estimator: Any = None
    variance: Any = None

    @property
    def situation(self) -> Situation:
        return self.completed.situation(self.estimand)

    def among_first(self, count: int) -> np.ndarray:
        sample = self.completed.sample
        return sample.wanted & (sample.place_in_run + np.arange(len(sample.weights)) < count)

    def missing_share(self) -> np.ndarray:
        """Of the domain's weight."""
        sample = self.completed.sample
        weights = sample.weights * self.completed.in_domain(self.estimand)
        return (weights * ~sample.observed(self.estimand.variables)).sum(axis=1) / weights.sum(axis=1)

    def smooth(self) -> tuple[Completed, Estimand]:
        """For a quantile, the distribution function at it."""
        return (self.completed, self.estimand) if self.estimand.smooth else share_below(self.completed, self.estimand)


@dataclass(frozen=True)
class Doubt:
    text: str
    evidence: Callable[[Case], list[np.ndarray]]  # any one of the series can raise the caution
    of_any_estimator: bool = False  # it comes from the data, so `auto` cannot avoid it


def _always(case: Case) -> list[np.ndarray]:
    return [np.ones(len(case.completed.sample.weights))]


def _some_nonresponse(case: Case) -> list[np.ndarray]:
    return [case.missing_share() - 0.02] if case.situation.missing else _always(case)


def _against_reference(case: Case, tolerance: float = TOLERANCE) -> list[np.ndarray]:
    """How far the variance lies above and below the general linearisation, where there is one."""
    situation = case.situation
    differentiable = situation.method.response_fit not in (ResponseFit.LEARNED, ResponseFit.ITERATED)
    if not situation.linearisable or not differentiable:
        return _some_nonresponse(case)
    completed, estimand = case.completed, case.estimand
    reference = completed.shared(
        ("reference", estimand.key), lambda: REFERENCE.estimate(completed, estimand, 0.95).value
    )
    excess = case.variance.value - reference
    return [excess - tolerance * reference, -excess - tolerance * reference]


def _loosely_against_reference(case: Case) -> list[np.ndarray]:
    return _against_reference(case, ONE_SAMPLE_TOLERANCE if case.completed.sample.real else LOOSE_TOLERANCE)


def _uncongenial(case: Case) -> list[np.ndarray]:
    """Rubin's rules hold where the analysis is the imputer's own: a mean or total of all units, equally weighted."""
    weights = np.where(case.completed.sample.present, case.completed.sample.weights, np.nan)
    unequal = np.nanmax(weights, axis=1, initial=0) > 1.5 * np.nanmin(weights, axis=1, initial=np.inf)
    clustered = case.completed.sample.draw.clustered
    open_to_doubt = unequal | bool(clustered or case.estimand.where or not case.situation.linear)
    return [np.where(open_to_doubt, series, np.nan) for series in _loosely_against_reference(case)]


def _omitted_share(case: Case) -> list[np.ndarray]:
    completed, estimand, situation = case.completed, case.estimand, case.situation
    fractions = case.estimator.design(completed.sample.draw).fractions
    largest = 1.0 if estimand.of_sample else (fractions * completed.sample.present).max(axis=1)
    # The term is at most about this share of the variance.
    bound = largest * case.missing_share()
    if not situation.imputed and not situation.linearisable:
        return [bound - TOLERANCE]
    weighed = completed.sample.wanted
    if not has_linear_nonresponse(situation):
        weighed = case.among_first(SIMULATED_REPLICATES) & ((bound > TOLERANCE / 2) | (largest >= 0.5))
    (omitted,) = case.estimator.omitted(completed, [estimand], SIMULATED_SETS, weighed)
    return [np.where(weighed, omitted - TOLERANCE * (case.variance.value + omitted), np.nan)]


def _correction_left_out(case: Case) -> list[np.ndarray]:
    """What the estimator's own design adds to the variance of the completed data."""
    draw = case.completed.sample.draw
    assumed = case.estimator.design(draw)
    if assumed is draw:
        return []
    if case.estimand.python:
        squares = draw.weights**2 * case.completed.in_domain(case.estimand)
        first_stage = draw.stages[0].spread(draw.stages[0].fraction * draw.stages[0].random)
        return [(squares * (np.maximum(first_stage, draw.fractions - assumed.fractions) - TOLERANCE)).sum(axis=1)]
    terms = weighted_influence(*case.smooth())
    return [assumed.variance_of_sum(terms) - (1 + TOLERANCE) * draw.variance_of_sum(terms)]


def _large_fractions(case: Case) -> list[np.ndarray]:
    draw = case.completed.sample.draw
    squares = draw.weights**2 * case.completed.in_domain(case.estimand) * (draw.fractions < 1)
    return [(squares * (draw.fractions - 0.25)).sum(axis=1)]


def _rough_plug_in(case: Case) -> list[np.ndarray]:
    completed = case.completed

    def probe() -> np.ndarray:
        evidence = np.full(len(completed.sample.weights), np.nan)
        for r in np.flatnonzero(case.among_first(SIMULATED_REPLICATES)).tolist():
            evidence[r] = ignores_repetition(completed, r) - 0.5
        return evidence

    return [completed.shared(("rough", completed.sample.wanted.tobytes()), probe)]


def _negative_variances(case: Case) -> list[np.ndarray]:
    return [(case.variance.value < 0) - 0.02]


def _thin_tail(case: Case) -> list[np.ndarray]:
    """Whether fewer than twenty respondents of the domain lie on one side of the quantile, by its share."""
    count = (case.completed.in_domain(case.estimand) & case.completed.sample.observed(case.estimand.variables)).sum(
        axis=1
    )
    share = case.estimand.p  # type: ignore[attr-defined]
    return [20 - count * min(share, 1 - share)]


def _few_degrees(case: Case) -> list[np.ndarray]:
    """With 9 or fewer, a normal 95% interval covers less than 92%."""
    return [1 / degrees_of(case.completed, case.estimand, case.variance) - 1 / 9.5]


def _few_units(case: Case) -> list[np.ndarray]:
    sample = case.completed.sample
    if not (sample.draw.fractions * sample.present > SMALL_FRACTION).any():
        return []
    return [1 / effective_degrees(case.completed, case.estimand) - 1 / 18]


def _zeros(case: Case) -> list[np.ndarray]:
    sample = case.completed.sample
    evidence = []
    for item in case.situation.imputed:
        weights = sample.weights * sample.response[item]
        zero_share = (weights * (sample.zero_filled(item) == 0)).sum(axis=1) / weights.sum(axis=1)
        evidence.append(zero_share * case.missing_share() - 0.002)
    return evidence


def _lost_weight(case: Case) -> list[np.ndarray]:
    reweighting = case.completed.reweighting(case.estimand)
    return [reweighting.facts[LOST_WEIGHT_FACT] - 0.5] if reweighting and LOST_WEIGHT_FACT in reweighting.facts else []


# Of the estimate.
ZEROS = Doubt(
    "The log scale never imputes a zero, though respondents have some, so the estimate is too high; "
    "use pmm or the original scale.",
    _zeros,
)
PREDICTIONS = Doubt(
    "Imputed predictions vary less than the item, which biases an estimand that is not linear in it; "
    'use a donor method or residuals = "random".',
    _some_nonresponse,
)
LOST_WEIGHT = Doubt(
    "The response model gives some nonrespondents no chance, so nobody stands for their weight; "
    "use a coarser model, such as one with larger leaves.",
    _lost_weight,
)

# Of a closed form.
IGNORES_NONRESPONSE = Doubt(
    f"It takes the imputed values or the respondents' weights as given, which misstates the variance here; {USE_AUTO}",
    _against_reference,
)
FIXED_RESPONSE = Doubt(
    f"It takes the fitted response probabilities as known, which can misstate the variance; {USE_AUTO}",
    _loosely_against_reference,
)
UNCORRECTED = Doubt(
    "It is off by about 5% or more here, through few respondents for each term, uneven response or fitted classes; "
    "set corrected = true.",
    lambda case: _against_reference(case, 0.04),
)
RESTS_ON_MODEL = Doubt(
    f"It rests on the imputation model's variance, and disagrees here with an estimator that does not; {USE_AUTO}",
    _loosely_against_reference,
)
UNCONGENIAL = Doubt(
    "Rubin's rules can be biased where the analysis has weights, clusters, a domain or a form that the imputation "
    f"lacks; {USE_AUTO}",
    _uncongenial,
)

# Of resampling.
OMITS_NONRESPONSE = Doubt(
    "It omits the nonresponse variance, which is over 5% of the variance here; set nonresponse_variance = true.",
    _omitted_share,
)
OMITS_FROM_PERCENTILES = Doubt(
    f"It omits the nonresponse variance, which is over 5% of the variance here; {USE_AUTO}", _omitted_share
)
NO_CORRECTION = Doubt(
    f"It has no finite-population correction at the first stage, so it is over 5% too large here; {USE_AUTO}",
    _correction_left_out,
)
ROUGH_METHOD = Doubt(
    f"The method hardly follows the weights while no unit is gone, so replicate weights miss its variance; {USE_AUTO}",
    _some_nonresponse,
)
ROUGH_PLUG_IN = Doubt(ROUGH_METHOD.text, _rough_plug_in)
SHRUNKEN_WEIGHTS = Doubt(
    f"At large sampling fractions the weights vary too little for an estimate that moves in jumps; {USE_AUTO}",
    _large_fractions,
)
NOISY_COVARIANCE = Doubt(
    "The imputation's noise makes some of its estimates negative; add replicates, or use pseudo_population.",
    _negative_variances,
)
JACKKNIFE_OF_ROUGH = Doubt(
    f"The jackknife needs a method that is smooth in the weights, and this one is not; {USE_AUTO}", _some_nonresponse
)
JACKKNIFE_OF_QUANTILE = Doubt(f"The jackknife is not consistent for a quantile; {USE_AUTO}", _always)
JACKKNIFE_OF_JUMPS = Doubt(
    f"The jackknife is not consistent where predictions cross a threshold; {USE_AUTO}", _some_nonresponse
)
IGNORES_BALANCING = Doubt(
    f"It counts the variance of the residuals that balancing has removed; {USE_AUTO}", _some_nonresponse
)

# Of any estimator.
THIN_TAIL = Doubt(
    "Fewer than 20 respondents lie beyond this quantile, so its variance is unreliable, and with fewer than 5 its "
    "interval too; enlarge the sample.",
    _thin_tail,
    of_any_estimator=True,
)
FEW_DEGREES = Doubt(
    'The variance has fewer than ten degrees of freedom, so the interval is too short; set interval = "t".',
    _few_degrees,
    of_any_estimator=True,
)
FEW_UNITS = Doubt(
    "A few units carry much of the variance through their nonresponse, so it is unreliable; "
    "if they are the largest, make sure that they respond and give them a class of their own.",
    _few_units,
    of_any_estimator=True,
)
