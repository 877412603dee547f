"""Doubts of one variance estimator, which another would avoid. suitability.py says where each arises."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from simstudy.methods.properties import ResponseFit
from simstudy.survey.coefficients import Coefficient
from simstudy.variance.cautions.doubt import (
    LOOSE_TOLERANCE,
    SIMULATED_REPLICATES,
    TOLERANCE,
    Case,
    Doubt,
    Evidence,
    doubt,
    some_nonresponse,
)
from simstudy.variance.cautions.of_estimates import has_form_of_estimand, imputed_apart
from simstudy.variance.cautions.remarks import Effect
from simstudy.variance.estimators.linearised import Linearised
from simstudy.variance.estimators.model_based import model_variance
from simstudy.variance.estimators.naive import weighted_influence
from simstudy.variance.linearisation.leverage import leverage_of
from simstudy.variance.resampling.base import has_linear_nonresponse
from simstudy.variance.resampling.refit import ignores_repetition

ONE_SAMPLE_TOLERANCE = 0.25
SIMULATED_SETS = 16
USE_AUTO = 'use variance = "auto".'


def _loose_tolerance(case: Case) -> float:
    return ONE_SAMPLE_TOLERANCE if case.sample.real else LOOSE_TOLERANCE


def _against_reference(case: Case, tolerance: float | None = None) -> Evidence:
    """How far the variance lies above and below the corrected linearisation, where there is one."""
    completed, estimand, method = case.completed, case.estimand, case.situation.method
    differentiable = method.has_derivative and method.response_fit not in (ResponseFit.LEARNED, ResponseFit.ITERATED)
    if not case.situation.linearisable or not differentiable:
        return 2 * some_nonresponse(case)
    key = ("reference", estimand.key)
    reference = completed.shared(key, lambda: Linearised(corrected=True).estimate(completed, estimand, 0.95).value)
    tolerated = (tolerance or _loose_tolerance(case)) * reference
    return [sign * (case.variance.value - reference) - tolerated for sign in (1, -1)]


def _misstates(text: str, tolerance: float | None = None, remedy: str = USE_AUTO) -> Doubt:
    return Doubt(Effect.LARGE_OR_SMALL, f"{text}; {remedy}", partial(_against_reference, tolerance=tolerance))


def _misses(text: str, remedy: str = USE_AUTO, effect: Effect = Effect.UNRELIABLE) -> Doubt:
    return Doubt(effect, f"{text}; {remedy}", some_nonresponse)


# Of a closed form.
IGNORES_NONRESPONSE = _misstates(
    "It takes the imputed values or the respondents' weights as given, which misstates the variance here", TOLERANCE
)
FIXED_PSEUDO_VALUES = _misstates(
    "It takes the fits behind the adjusted values as known, which misstates the variance here", TOLERANCE
)
FIXED_RESPONSE = _misstates("It takes the fitted response probabilities as known, which can misstate the variance")
UNCORRECTED = _misstates(
    "It is off by about 5% or more here, without the corrections for leverage, uneven response and fitted scores",
    0.04,
    "set corrected = true.",
)
RESTS_ON_MODEL = _misstates(
    "It rests on the imputation model's variance, and disagrees here with an estimator that does not"
)
IGNORES_LEVERAGE = _misstates("A few units or clusters have much leverage, which makes it too small here")
MATCHED_COPIES = _misstates("Copies of a donor are all equally near, which misstates the variance of matching here")
IMPROPER = _misses(
    "The imputations do not draw both the parameters and the values, so Rubin's rules give too little",
    "use a method that does, such as pmm or regression with their default draws.",
    Effect.SMALL,
)


@doubt(Effect.SMALL, f"It omits the nonresponse variance, which may be over 5% of the variance here; {USE_AUTO}")
def omits_from_pseudo_values(case: Case) -> Evidence:
    return [case.largest(case.sample.draw.fractions) * case.missing_share() - TOLERANCE]


@doubt(
    Effect.LARGE_OR_SMALL,
    f"It takes the units as independent, with one error variance, which misstates the variance here; {USE_AUTO}",
)
def ignores_design(case: Case) -> Evidence:
    completed, estimand = case.completed, case.estimand
    by_model = model_variance(completed, estimand)
    each = [weighted_influence(one, estimand) * leverage_of(one, estimand).factors for one in completed.members()]
    by_design = np.mean([case.sample.draw.variance_of_sum(terms) for terms in each], axis=0) * (not estimand.of_sample)
    # Where few units decide the coefficient, the design's estimator is itself a poor yardstick.
    tolerance = _loose_tolerance(case) + 1 / leverage_of(completed, estimand).degrees
    return [by_model * (1 - tolerance) - by_design, by_design - by_model * (1 + tolerance)]


WITHIN_IGNORES_DESIGN = replace(
    ignores_design,
    text="Its within variance takes the units as independent, with one error variance, unlike here; "
    'set within = "design".',
)


@doubt(
    Effect.SMALL,
    "The imputations are all the same, so Rubin's rules give too little; take any fixed seed out of the method, "
    "and have it draw its values.",
)
def same_imputations(case: Case) -> Evidence:
    first, second, *_ = (member.items(case.estimand) for member in case.completed.members())
    same = np.all([(first[item].values == second[item].values).all(axis=1) for item in first], axis=0)
    return [np.where(case.missing_share() > 0, same - 0.9, np.nan)]


def _has_design(case: Case) -> np.ndarray:
    weights = np.where(case.sample.present, case.sample.weights, np.nan)
    unequal = np.nanmax(weights, axis=1, initial=0) > 1.5 * np.nanmin(weights, axis=1, initial=np.inf)
    return unequal | case.sample.draw.clustered | bool(case.completed.weightings(case.estimand))


def _lacks_analysis(case: Case) -> np.ndarray:
    """A donor's value brings any function of the item with it, and a normal draw does not."""
    situation = case.situation
    pairs = [(item, other) for item in situation.own_imputed for other in case.estimand.needs if other != item]
    donated = all(case.completed.imputer(item).properties.donates for item in situation.own_imputed)
    has_form = situation.linear or donated or isinstance(case.estimand, Coefficient)
    return np.logical_or(imputed_apart(case, pairs).any(axis=1), not has_form or not has_form_of_estimand(case))


def _shares_donors(case: Case) -> np.ndarray:
    """All the imputations share the few nearest donors, whose noise only a sampling variance makes up for."""
    matches = any(case.completed.imputer(item).properties.matches for item in case.situation.imputed)
    return matches & ((case.largest(case.sample.draw.fractions) > 0.25) | case.estimand.of_sample)


def _uncongenial(case: Case, where: Callable[[Case], np.ndarray]) -> Evidence:
    open_to_doubt = where(case)
    return (
        [np.where(open_to_doubt, series, np.nan) for series in _against_reference(case)] if open_to_doubt.any() else []
    )


UNCONGENIAL = [
    Doubt(Effect.LARGE_OR_SMALL, f"Rubin's rules can be biased {where}; {USE_AUTO}", partial(_uncongenial, where=found))
    for found, where in [
        (_shares_donors, "after matching at large sampling fractions"),
        (_lacks_analysis, "where the estimand has a domain, a variable or a form that the imputation lacks"),
        (_has_design, "where the analysis has weights or clusters that the imputation lacks"),
    ]
]


# Of resampling.
def omits_nonresponse(remedy: str) -> Doubt:
    return Doubt(Effect.SMALL, f"It omits the nonresponse variance, which {remedy}", _omitted_share)


def _omitted_share(case: Case) -> Evidence:
    largest = 1.0 if case.estimand.of_sample else case.largest(case.estimator.design(case.sample.draw).fractions)
    bound, weighed = largest * case.missing_share(), case.sample.wanted  # The term is at most about this share.
    if case.situation.beyond_nonresponse_variance:
        return [bound - TOLERANCE]
    if not has_linear_nonresponse(case.situation):
        weighed = case.among_first(SIMULATED_REPLICATES) & ((bound > TOLERANCE / 2) | (largest >= 0.5))
    (omitted,) = case.estimator.omitted(case.completed, [case.estimand], SIMULATED_SETS, weighed)
    return [np.where(weighed, omitted - TOLERANCE * (case.variance.value + omitted), np.nan)]


@doubt(
    Effect.LARGE,
    f"It has no finite-population correction at the first stage, so it is over 5% too large here; {USE_AUTO}",
)
def no_correction(case: Case) -> Evidence:
    draw = case.sample.draw
    assumed = case.estimator.design(draw)
    if not case.has_influence:
        squares = draw.weights**2 * case.completed.in_domain(case.estimand) * (assumed is not draw)
        first_stage = draw.stages[0].spread(draw.stages[0].fraction * draw.stages[0].random)
        return [(squares * (np.maximum(first_stage, draw.fractions - assumed.fractions) - TOLERANCE)).sum(axis=1)]
    terms = weighted_influence(*case.smooth())
    return [assumed.variance_of_sum(terms) - (1 + TOLERANCE) * draw.variance_of_sum(terms)]


@doubt(
    Effect.UNRELIABLE,
    f"At large sampling fractions the weights vary too little for an estimate that moves in jumps; {USE_AUTO}",
)
def shrunken_weights(case: Case) -> Evidence:
    draw = case.sample.draw
    squares = draw.weights**2 * case.completed.in_domain(case.estimand) * (draw.fractions < 1)
    return [(squares * (draw.fractions - 0.25)).sum(axis=1)]


@doubt(
    Effect.NONE,
    "The imputation's noise makes some of its estimates negative; add replicates, or use pseudo_population.",
)
def noisy_covariance(case: Case) -> Evidence:
    return [(case.variance.value < 0) - 0.02]


def if_probed_rough(of_rough_method: Doubt) -> Doubt:
    """For a plug-in, which does not say how it follows the weights."""

    def probe(case: Case) -> np.ndarray:
        early = case.among_first(SIMULATED_REPLICATES)
        return np.array([ignores_repetition(case.completed, r) - 0.5 if own else np.nan for r, own in enumerate(early)])

    return replace(
        of_rough_method,
        evidence=lambda case: [case.completed.shared(("rough", case.sample.wanted.tobytes()), partial(probe, case))],
    )


@doubt(
    Effect.UNRELIABLE,
    f"The plug-in gets whole rows, rounded at random, which can make this variance very noisy; {USE_AUTO}",
)
def rounded_rows(case: Case) -> Evidence:
    """Where the factors are no multiples of one number: at unequal fractions, or for a jackknife in small strata."""
    sample, stage = case.sample, case.sample.draw.stages[0]
    if case.estimator.kind != "bootstrap":
        return [(stage.strata_count > 1) * stage.strata_count / stage.has_any(sample.present).sum(axis=1) - TOLERANCE]
    fractions = np.where(sample.present, sample.draw.fractions, np.nan)
    return [np.nanmax(fractions, axis=1) - np.nanmin(fractions, axis=1) - TOLERANCE]


ROUGH_METHOD = _misses(
    "The method hardly follows the weights while no unit is gone, so replicate weights miss its variance"
)
JACKKNIFE_OF_ROUGH = _misses("The jackknife needs a method that is smooth in the weights, and this one is not")
JACKKNIFE_OF_JUMPS = _misses("The jackknife is not consistent where predictions cross a threshold")
JACKKNIFE_OF_QUANTILE = Doubt(
    Effect.UNRELIABLE,
    f"The jackknife is not consistent for a quantile; {USE_AUTO}",
    lambda case: [np.ones(len(case.sample.weights))],
)
IGNORES_BALANCING = _misses("It counts the variance of the residuals that balancing has removed", effect=Effect.LARGE)
_WITHOUT_SUPPLIED = 'declare the strata and clusters with "auto", or impute several times with "rubin".'
SUPPLIED_TO_ROUGH = _misses(
    "The method is not smooth in the weights, so replicate weights misstate its variance", _WITHOUT_SUPPLIED
)
SUPPLIED_TO_NOISY = _misses(
    "So few sets of weights hardly tell the variance from the imputation's noise", _WITHOUT_SUPPLIED
)
SUPPLIED_TO_JUMPS = _misses(
    "Jackknife weights are not consistent where predictions cross a threshold",
    "use a method that draws its values, such as hot_deck.",
)
