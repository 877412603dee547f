"""How much a doubt matters in these samples.

Evidence is one or more series with a number for each replicate, and a cell gets the caution if the sum of a series
is positive. Most are a part of the variance less what is tolerated, so a fault that is harmless here gets no caution.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.models.donor_fit import DonorFit
from simstudy.methods.properties import ResponseFit
from simstudy.survey.coefficients import Coefficient
from simstudy.survey.estimands import Quantile, Total
from simstudy.variance.cautions.case import NEGLIGIBLE_SHARE, Case
from simstudy.variance.cautions.evidence_on_estimates import has_form_of_estimand, units_imputed_apart
from simstudy.variance.estimators.base import degrees_of
from simstudy.variance.estimators.linearised import SMALL_FRACTION, Linearised
from simstudy.variance.estimators.model_based import model_variance
from simstudy.variance.estimators.naive import weighted_influence
from simstudy.variance.linearisation.leverage import leverage_of
from simstudy.variance.linearisation.nonresponse import effective_degrees, own_nonresponse_terms
from simstudy.variance.linearisation.terms import linearise
from simstudy.variance.resampling.base import has_linear_nonresponse
from simstudy.variance.resampling.refit import ignores_repetition

TOLERANCE = 0.05
# Estimators that differ by chance from the reference need more room, and on one real sample more still.
LOOSE_TOLERANCE = 0.08
ONE_SAMPLE_TOLERANCE = 0.25
# Only the first replicates, of the first populations, are weighed, so a long run does not pay for it.
WEIGHED_REPLICATES = 256
SIMULATED_REPLICATES = 24
SIMULATED_SETS = 16

REFERENCE = Linearised(corrected=True)


def always(case: Case) -> list[np.ndarray]:
    return [np.ones(len(case.completed.sample.weights))]


def some_nonresponse(case: Case) -> list[np.ndarray]:
    return [case.missing_share() - NEGLIGIBLE_SHARE] if case.situation.missing else always(case)


def against_reference(case: Case, tolerance: float = TOLERANCE) -> list[np.ndarray]:
    """How far the variance lies above and below the general linearisation, where there is one."""
    situation = case.situation
    differentiable = situation.method.response_fit not in (ResponseFit.LEARNED, ResponseFit.ITERATED)
    if not situation.linearisable or not differentiable or not situation.method.has_derivative:
        return some_nonresponse(case)
    completed, estimand = case.completed, case.estimand
    reference = completed.shared(
        ("reference", estimand.key), lambda: REFERENCE.estimate(completed, estimand, 0.95).value
    )
    excess = case.variance.value - reference
    return [excess - tolerance * reference, -excess - tolerance * reference]


def _loose_tolerance(case: Case) -> float:
    return ONE_SAMPLE_TOLERANCE if case.completed.sample.real else LOOSE_TOLERANCE


def loosely_against_reference(case: Case) -> list[np.ndarray]:
    return against_reference(case, _loose_tolerance(case))


def same_imputations(case: Case) -> list[np.ndarray]:
    first, second, *_ = (member.items(case.estimand) for member in case.completed.members())
    same = np.all([(first[item].values == second[item].values).all(axis=1) for item in first], axis=0)
    return [np.where(case.missing_share() > 0, same - 0.9, np.nan)]


def uncongenial(case: Case) -> list[np.ndarray]:
    """Rubin's rules hold for an analysis that the imputation's model contains, with equal weights."""
    weights = np.where(case.completed.sample.present, case.completed.sample.weights, np.nan)
    unequal = np.nanmax(weights, axis=1, initial=0) > 1.5 * np.nanmin(weights, axis=1, initial=np.inf)
    open_to_doubt = unequal | (case.completed.sample.draw.clustered or not _within_imputation_model(case))
    completed, sample = case.completed, case.completed.sample
    open_to_doubt |= bool(completed.weightings(case.estimand))
    if any(completed.imputer(item).properties.matches for item in case.situation.imputed):
        # All the imputations share the few nearest donors, whose noise only a sampling variance makes up for.
        open_to_doubt |= ((sample.draw.fractions * sample.present).max(axis=1) > 0.25) | case.estimand.of_sample
    if not open_to_doubt.any():
        return []
    return [np.where(open_to_doubt, series, np.nan) for series in loosely_against_reference(case)]


def _within_imputation_model(case: Case) -> bool:
    """One item's mean, or that of a function of its donors' values; or a model that each item's imputation has."""
    completed, estimand, situation = case.completed, case.estimand, case.situation
    if estimand.domains:
        return False
    methods = {item: completed.imputer(item) for item in situation.imputed}
    if not isinstance(estimand, Coefficient):
        donated = not situation.linearisable and all(method.properties.donates for method in methods.values())
        return len(estimand.variables) == 1 and (situation.linear or donated)
    if units_imputed_apart(case).any():
        return False
    return estimand.predictors.main_effects_only or has_form_of_estimand(case)


def model_against_design(case: Case) -> list[np.ndarray]:
    """On the completed data."""
    completed, estimand = case.completed, case.estimand
    by_model = model_variance(completed, estimand)
    each = [weighted_influence(one, estimand) * leverage_of(one, estimand).factors for one in completed.members()]
    by_design = np.mean([completed.sample.draw.variance_of_sum(terms) for terms in each], axis=0) * (
        not estimand.of_sample
    )
    # Where few units decide the coefficient, the design's estimator is itself a poor yardstick.
    tolerance = _loose_tolerance(case) + 1 / leverage_of(completed, estimand).degrees
    return [by_model * (1 - tolerance) - by_design, by_design - by_model * (1 + tolerance)]


def few_decide(case: Case, degrees: int) -> list[np.ndarray]:
    return [np.minimum(1 / np.asarray(leverage_of(case.completed, case.estimand).degrees), 0.5) - 1 / degrees]


def omitted_bound(case: Case) -> list[np.ndarray]:
    sample = case.completed.sample
    return [(sample.draw.fractions * sample.present).max(axis=1) * case.missing_share() - TOLERANCE]


def omitted_share(case: Case) -> list[np.ndarray]:
    completed, estimand, situation = case.completed, case.estimand, case.situation
    fractions = case.estimator.design(completed.sample.draw).fractions
    largest = 1.0 if estimand.of_sample else (fractions * completed.sample.present).max(axis=1)
    # The term is at most about this share of the variance.
    bound = largest * case.missing_share()
    if situation.beyond_nonresponse_variance:
        return [bound - TOLERANCE]
    weighed = completed.sample.wanted
    if not has_linear_nonresponse(situation):
        weighed = case.among_first(SIMULATED_REPLICATES) & ((bound > TOLERANCE / 2) | (largest >= 0.5))
    (omitted,) = case.estimator.omitted(completed, [estimand], SIMULATED_SETS, weighed)
    return [np.where(weighed, omitted - TOLERANCE * (case.variance.value + omitted), np.nan)]


def correction_left_out(case: Case) -> list[np.ndarray]:
    """What the estimator's own design adds to the variance of the completed data."""
    draw = case.completed.sample.draw
    assumed = case.estimator.design(draw)
    if assumed is draw:
        return []
    if not case.has_influence:
        squares = draw.weights**2 * case.completed.in_domain(case.estimand)
        first_stage = draw.stages[0].spread(draw.stages[0].fraction * draw.stages[0].random)
        return [(squares * (np.maximum(first_stage, draw.fractions - assumed.fractions) - TOLERANCE)).sum(axis=1)]
    terms = weighted_influence(*case.smooth())
    return [assumed.variance_of_sum(terms) - (1 + TOLERANCE) * draw.variance_of_sum(terms)]


def with_replacement(case: Case) -> list[np.ndarray]:
    """For a simulated design whose variance leaves out its own selection probabilities."""
    sample = case.completed.sample
    left_out = sample.present * (1 / np.where(sample.present, sample.weights, 1) - sample.draw.fractions)
    if sample.real or sample.independent or not (left_out > 1e-9).any():
        return []
    if not case.has_influence:
        return [(sample.weights**2 * (left_out - TOLERANCE)).sum(axis=1)]
    (stage,) = sample.draw.stages
    corrected = replace(stage, fraction=np.minimum(stage.fraction + left_out, 1))
    terms = weighted_influence(*case.smooth())
    return [stage.variance(terms) - (1 + TOLERANCE) * corrected.variance(terms)]


def large_fractions(case: Case) -> list[np.ndarray]:
    draw = case.completed.sample.draw
    squares = draw.weights**2 * case.completed.in_domain(case.estimand) * (draw.fractions < 1)
    return [(squares * (draw.fractions - 0.25)).sum(axis=1)]


def rough_plug_in(case: Case) -> list[np.ndarray]:
    completed = case.completed

    def probe() -> np.ndarray:
        evidence = np.full(len(completed.sample.weights), np.nan)
        for r in np.flatnonzero(case.among_first(SIMULATED_REPLICATES)).tolist():
            evidence[r] = ignores_repetition(completed, r) - 0.5
        return evidence

    return [completed.shared(("rough", completed.sample.wanted.tobytes()), probe)]


def negative_variances(case: Case) -> list[np.ndarray]:
    return [(case.variance.value < 0) - 0.02]


def thin_tail(case: Case) -> list[np.ndarray]:
    """Whether fewer than twenty respondents of the domain lie on one side of the quantile, by its share."""
    observed = case.completed.observed(case.estimand)
    quantiles = (part for part in case.estimand.parts if isinstance(part, Quantile))
    return [20 - (observed & case.completed.in_domain(own)).sum(axis=1) * min(own.p, 1 - own.p) for own in quantiles]


def few_degrees(case: Case) -> list[np.ndarray]:
    """With 9 or fewer, a normal 95% interval covers less than 92%."""
    return [1 / degrees_of(case.completed, case.estimand, case.variance) - 1 / 9.5]


def few_units(case: Case) -> list[np.ndarray]:
    sample = case.completed.sample
    matters = (sample.draw.fractions * sample.present > SMALL_FRACTION).any(axis=1) | case.estimand.of_sample
    if not matters.any():
        return []
    return [np.where(matters, 1 / effective_degrees(case.completed, case.estimand) - 1 / 18, np.nan)]


def _matched(case: Case) -> Iterator[tuple[np.ndarray, DonorFit]]:
    """The estimate's derivative by each matched value, with the model of those values."""
    for argument in linearise(case.completed, case.estimand).arguments:
        assert isinstance(argument.fit, DonorFit)
        yield argument.slopes, argument.fit


def distant_donors(case: Case) -> list[np.ndarray]:
    """The matching discrepancy (Abadie and Imbens, 2006). At 0.4 SE a 95% interval covers 93%."""
    bias = sum((slopes * fit.gaps).sum(axis=2).mean(axis=0) for slopes, fit in _matched(case))
    tolerated = 0.4 * np.sqrt(case.variance.value)
    return [bias - tolerated, -bias - tolerated]


def curved_item(case: Case) -> list[np.ndarray]:
    """Curves that pass for noise; or so little noise that the donors' distances, which partly cancel, outweigh it."""
    nonresponse = own_nonresponse_terms(case.completed, case.estimand).sum(axis=1)
    series = []
    for slopes, fit in _matched(case):
        series.append(fit.curvature * nonresponse - TOLERANCE * case.variance.value)
        series.append((slopes**2 * fit.noise_variance).sum(axis=1) / case.variance.value - LOOSE_TOLERANCE)
    return series


def lumps(case: Case) -> list[np.ndarray]:
    """Whether most predictions are shared by many units, which then cross a threshold together."""
    by_item = []
    for item, imputed in case.completed.items(case.estimand).items():
        if imputed.values.dtype.kind != "f":
            continue
        recipients = case.completed.imputation(item).reached.recipients(item)
        ordered = np.sort(np.where(recipients, imputed.values, np.nan), axis=1)
        distinct = 1 + (np.diff(ordered, axis=1) > 1e-9 * np.abs(ordered[:, 1:])).sum(axis=1)
        by_item.append(0.2 * recipients.sum(axis=1) - distinct)
    return by_item


def small_domain(case: Case) -> list[np.ndarray]:
    """A domain that is made of whole strata has a fixed size, and with it the design's exact variance."""
    return [_few_values(case.completed, units) for _, units in case.completed.contributing_to_parts(case.estimand)]


def _few_values(completed: Completed, contributing: np.ndarray) -> np.ndarray:
    stage = completed.sample.draw.stages[0]
    in_its_strata = stage.spread(stage.stratum_sums(stage.totals(1.0 * contributing))) > 0
    by_chance = completed.sample.draw.fractions < 1
    random_size = (in_its_strata & by_chance & ~contributing).any(axis=1) & (by_chance & contributing).any(axis=1)
    return np.where(random_size, 15 - contributing.sum(axis=1), np.nan)


def rare_outcome(case: Case) -> list[np.ndarray]:
    completed, estimand = case.completed, case.estimand
    values = completed.columns[estimand.arguments[0]]
    seen = case.completed.respondents(case.estimand)
    with_one, with_zero = ((seen & (values == outcome)).sum(axis=1) for outcome in (1, 0))
    binary = with_one + with_zero == seen.sum(axis=1)
    # A count of the whole domain is no proportion.
    rarer = with_one if isinstance(estimand, Total) else np.minimum(with_one, with_zero)
    return [np.where(binary, 10 * estimand.parameters - rarer, -10)]


def unstable_weights(case: Case) -> list[np.ndarray]:
    """Whether a factor in the domain is far from the usual: in a twentieth of the samples, or hugely in a few."""
    completed, estimand = case.completed, case.estimand
    factors = completed.factors(estimand)
    weights = completed.sample.weights * completed.kept(estimand)
    relative = factors * (weights.sum(axis=1) / (weights * factors).sum(axis=1))[:, None]
    relative = completed.contributing(estimand) * relative
    largest = relative.max(axis=1)
    return [((largest > 6) | (relative.min(axis=1) < -1)) - 0.05, largest**2 - 6**2]
