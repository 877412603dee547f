"""Doubts of any built-in variance estimator. They come from the data, so `auto` cannot avoid them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from simstudy.methods.answering import Answered
from simstudy.methods.derivative import Form
from simstudy.methods.models.donor_fit import DonorFit
from simstudy.methods.open_step import AfterOpenStep, OpenStep
from simstudy.methods.weighting.calibration import Calibrated
from simstudy.methods.written.learn import Learn
from simstudy.methods.written.lines import Lines
from simstudy.survey.coefficients import Coefficient
from simstudy.survey.estimands import Mean, Quantile, Ratio, Total
from simstudy.variance.cautions.doubt import (
    LOOSE_TOLERANCE,
    TOLERANCE,
    WEIGHED_REPLICATES,
    Case,
    Doubt,
    Evidence,
    doubt,
    some_nonresponse,
)
from simstudy.variance.cautions.remarks import Effect
from simstudy.variance.estimators.base import degrees_of
from simstudy.variance.estimators.linearised import SMALL_FRACTION
from simstudy.variance.estimators.naive import weighted_influence
from simstudy.variance.linearisation.leverage import leverage_of
from simstudy.variance.linearisation.nonresponse import effective_degrees, own_nonresponse_terms
from simstudy.variance.linearisation.terms import linearise
from simstudy.variance.resampling.base import Resampling

OF_DATA: list[Doubt] = []
TOO_SHORT = Effect.SMALL | Effect.UNCOVERED


@doubt(
    Effect.UNRELIABLE,
    "It takes the weights and variables that a plug-in made as given, which can misstate the variance; "
    'use variance = "auto".',
    OF_DATA,
)
def plug_in_as_given(case: Case) -> Evidence:
    resamples = isinstance(case.estimator, Resampling)
    return [_beyond_imputing(case) - 0.02] if case.situation.method.opaque and not resamples else []


@doubt(
    Effect.SMALL,
    "The nonresponse variance of a plug-in's own weights, variables or estimate is not known, and may be over 5% of "
    "the variance here; the variance may be too low, so supply your own.",
    OF_DATA,
)
def plug_in_nonresponse(case: Case) -> Evidence:
    """The term is at most about the sampling fraction times the share of units that lack something, or are dropped."""
    if not case.situation.method.opaque or not isinstance(case.estimator, Resampling):
        return []
    lacking = ~(case.sample.observed(list(case.sample.response)) & case.completed.kept(case.estimand))
    bound = case.largest(case.estimator.design(case.sample.draw).fractions) * case.share(lacking)
    return [_beyond_imputing(case) * (1.0 if case.estimand.of_sample else bound) - TOLERANCE]


def _beyond_imputing(case: Case) -> np.ndarray:
    """The replicates in which a plug-in moves the weights, hands variables on, or gives the estimate."""
    found = np.zeros(len(case.sample.weights), bool)
    for state in case.completed.state(case.estimand).history():
        found |= isinstance(state, Answered) or isinstance(state.task.step, OpenStep) and bool(state.task.step.declared)
        if isinstance(state, AfterOpenStep):
            found |= (np.abs(state.own_factors - 1) > 1e-9).any(axis=1)
    return found


@doubt(
    Effect.UNRELIABLE,
    "Resampling grows a line's trees on fewer distinct units, which can misstate the variance by a half.",
    OF_DATA,
)
def trees_in_lines(case: Case) -> Evidence:
    lines = (line for step in case.completed.method.steps if isinstance(step, Lines) for line in step.deciding)
    learns = any(isinstance(operation, Learn) for line in lines for operation in line.operations)
    return some_nonresponse(case) if learns and isinstance(case.estimator, Resampling) else []


@doubt(
    Effect.UNCOVERED,
    'The variance has fewer than ten degrees of freedom, so the interval is too short; set interval = "t".',
    OF_DATA,
)
def few_degrees(case: Case) -> Evidence:
    """With 9 or fewer, a normal 95% interval covers less than 92%."""
    interval = case.estimator.interval_for(case.estimand) or ("t" if isinstance(case.estimand, Quantile) else "normal")
    return [] if interval == "t" else [1 / degrees_of(case.completed, case.estimand, case.variance) - 1 / 9.5]


@doubt(
    Effect.LARGE,
    'The with-replacement approximation makes it over 5% too large here; set approximation = "hajek" in [sample].',
    OF_DATA,
)
def with_replacement(case: Case) -> Evidence:
    sample = case.sample
    left_out = sample.present * (sample.inverse_weights - sample.draw.fractions)
    if sample.real or sample.independent or case.estimand.of_sample or not (left_out > 1e-9).any():
        return []
    if not case.has_influence:
        return [(sample.weights**2 * (left_out - TOLERANCE)).sum(axis=1)]
    (stage,), terms = sample.draw.stages, weighted_influence(*case.smooth())
    corrected = replace(stage, fraction=np.minimum(stage.fraction + left_out, 1))
    return [stage.variance(terms) - (1 + TOLERANCE) * corrected.variance(terms)]


@doubt(
    Effect.UNRELIABLE,
    "Many units share a prediction and cross a threshold together, so the variance is unreliable; "
    "use a method that draws its values, such as hot_deck.",
    OF_DATA,
)
def lumps(case: Case) -> Evidence:
    by_item, situation = [], case.situation
    for item, imputed in case.completed.items(case.estimand).items():
        if (
            situation.method.predicts
            and (situation.jumps or not case.estimand.smooth)
            and imputed.values.dtype.kind == "f"
        ):
            recipients = case.completed.imputation(item).reached.recipients(item)
            ordered = np.sort(np.where(recipients, imputed.values, np.nan), axis=1)
            distinct = 1 + (np.diff(ordered, axis=1) > 1e-9 * np.abs(ordered[:, 1:])).sum(axis=1)
            by_item.append(0.2 * recipients.sum(axis=1) - distinct)
    return by_item


@doubt(
    Effect.UNRELIABLE,
    "Fewer than 20 respondents lie beyond this quantile, so its variance is unreliable, and with fewer than 5 its "
    "interval too; enlarge the sample.",
    OF_DATA,
)
def thin_tail(case: Case) -> Evidence:
    observed = case.completed.observed(case.estimand)
    quantiles = (part for part in case.estimand.parts if isinstance(part, Quantile))
    return [20 - (observed & case.completed.in_domain(own)).sum(axis=1) * min(own.p, 1 - own.p) for own in quantiles]


@doubt(
    Effect.UNRELIABLE,
    "Many respondents have the very value of this quantile, so it moves in jumps that no variance describes.",
    OF_DATA,
)
def ties(case: Case) -> Evidence:
    """Whether they span more than two standard errors of the share below it, and are no handful."""
    if not isinstance(case.estimand, Quantile):
        return []
    completed, respondents, p = case.completed, case.completed.respondents(case.estimand), case.estimand.p
    tied = completed.columns[case.estimand.arguments[0]] == completed.estimate(case.estimand).values[:, None]
    return [(tied & respondents).sum(axis=1) - np.maximum(2 * np.sqrt(p * (1 - p) * respondents.sum(axis=1)), 4)]


@doubt(
    TOO_SHORT,
    "Fewer than ten respondents for each parameter have the rarer outcome, so a symmetric interval covers too seldom; "
    "enlarge the sample.",
    OF_DATA,
)
def rare_outcome(case: Case) -> Evidence:
    estimand = case.estimand
    if not (isinstance(estimand, Total | Mean) or isinstance(estimand, Coefficient) and estimand.binomial):
        return []
    values, seen = case.completed.columns[estimand.arguments[0]], case.completed.respondents(estimand)
    with_one, with_zero = ((seen & (values == outcome)).sum(axis=1) for outcome in (1, 0))
    # A count of the whole domain is no proportion.
    rarer = with_one if isinstance(estimand, Total) else np.minimum(with_one, with_zero)
    # The whole sample tells whether it is a 0/1 item, since a domain may have no respondents.
    binary = (np.isin(values, (0, 1)) | ~(case.completed.observed(estimand) & case.sample.present)).all(axis=1)
    return [np.where(binary, 10 * estimand.parameters - rarer, -10)]


@doubt(
    TOO_SHORT,
    "The domain has values for fewer than 15 units or clusters, so its variance tends to be too small; "
    "enlarge it or the sample.",
    OF_DATA,
)
def small_domain(case: Case) -> Evidence:
    """One that is made of whole strata has a fixed size, and with it the design's exact variance."""
    if not case.situation.of_domain or not case.estimand.smooth or case.estimand.of_sample:
        return []
    draw, series = case.sample.draw.in_one_stage(), []
    (stage,), corrected = draw.stages, _is_corrected(case) and isinstance(case.estimand, Mean | Ratio)
    for _, units in case.completed.contributing_to_parts(case.estimand):
        inside, by_chance = stage.has_any(units), stage.fraction < 1
        in_its_strata = stage.stratum_sums(1.0 * inside) > 0
        random_size = (in_its_strata & by_chance & ~inside).any(axis=1) & (by_chance & inside).any(axis=1)
        series.append(np.where(random_size, (4 if corrected and draw.clustered else 15) - inside.sum(axis=1), np.nan))
    return series


def _is_corrected(case: Case) -> bool:
    return getattr(case.estimator, "corrected", False) and case.estimator.interval == "t"


def _few_decide(case: Case, degrees: int) -> Evidence:
    if not isinstance(case.estimand, Coefficient) or case.estimand.of_sample:
        return []
    return [np.minimum(1 / np.asarray(leverage_of(case.completed, case.estimand).degrees), 0.5) - 1 / degrees]


@doubt(
    TOO_SHORT,
    "This coefficient rests on fewer than about twelve units or clusters, so intervals cover too seldom; "
    "enlarge the sample.",
    OF_DATA,
)
def few_decide(case: Case) -> Evidence:
    by_model = "model_based" in (case.estimator.kind, getattr(case.estimator, "within", None))
    return [] if by_model or _is_corrected(case) else _few_decide(case, 11)


@doubt(
    TOO_SHORT,
    "This coefficient rests on fewer than about five units or clusters, so its variance tends to be too small; "
    "enlarge the sample.",
    OF_DATA,
)
def very_few_decide(case: Case) -> Evidence:
    return _few_decide(case, 4) if _is_corrected(case) else []


def _matched(case: Case) -> Iterator[tuple[np.ndarray, DonorFit]]:
    """The estimate's derivative by each matched value, with the model of those values."""
    if case.situation.matched and case.estimand.smooth:
        yield from ((own.slopes, own.fit) for own in linearise(case.completed, case.estimand).arguments)


@doubt(
    Effect.BIAS,
    "Donors lie to one side of their recipients, which biases the estimate, so intervals cover too seldom; "
    "impute by regression, which can go beyond the respondents.",
    OF_DATA,
)
def distant_donors(case: Case) -> Evidence:
    """The matching discrepancy (Abadie and Imbens, 2006). At 0.4 SE a 95% interval covers 93%."""
    biases = [(slopes * fit.gaps).sum(axis=2).mean(axis=0) for slopes, fit in _matched(case)]
    return [sign * sum(biases) - 0.4 * np.sqrt(case.variance.value) for sign in (1, -1) if biases]


@doubt(
    Effect.UNRELIABLE,
    "The item has too little noise, beside its curves, for the nonresponse variance of matching to be measured; "
    "impute by regression, with the curves among its terms.",
    OF_DATA,
)
def curved_item(case: Case) -> Evidence:
    """Curves that pass for noise; or so little noise that the donors' distances, which partly cancel, outweigh it."""
    series, variance = [], case.variance.value
    for slopes, fit in _matched(case) if case.estimator.kind == "linearised" else []:
        nonresponse = own_nonresponse_terms(case.completed, case.estimand).sum(axis=1)
        series.append(fit.curvature * nonresponse - TOLERANCE * variance)
        series.append((slopes**2 * fit.noise_variance).sum(axis=1) / variance - LOOSE_TOLERANCE)
    return series


@doubt(
    TOO_SHORT,
    "A few donors stand in for many recipients, where response is low, so the variance tends to be too small; "
    "impute by regression.",
    OF_DATA,
)
def few_donors(case: Case) -> Evidence:
    """The squared uses of the values that are taken over five times for each respondent who has them."""
    series = []
    for item in (item for item in case.situation.own_imputed if case.completed.imputer(item).properties.donates):
        sample, members = case.completed.imputation(item).reached, case.completed.members()
        squares = np.full(len(sample.weights), np.nan)
        for r in np.flatnonzero(case.among_first(WEIGHED_REPLICATES)).tolist():
            given, counts = np.unique(
                sample.zero_filled(item)[r, sample.present[r] & sample.response[item][r]], return_counts=True
            )
            taken = np.sort([member.imputed[item].values[r, sample.recipients(item)[r]] for member in members], None)
            uses = (taken.searchsorted(given, "right") - taken.searchsorted(given)) / counts / len(members)
            squares[r] = (counts * uses**2)[uses > 5].sum() / (counts * (1 + uses) ** 2).sum()
        series.append(squares - 0.15)
    return series


@doubt(
    Effect.UNRELIABLE,
    "The adjustment gives some respondents extreme weights, so the variance is unstable and intervals "
    "cover too seldom.",
    OF_DATA,
)
def unstable_weights(case: Case) -> Evidence:
    """Whether a factor in the domain is far from the usual: in a twentieth of the samples, or hugely in a few."""
    if not case.situation.method.adjusts_weights or case.situation.untouched:
        return []
    factors, weights = case.completed.factors(case.estimand), case.sample.weights * case.completed.kept(case.estimand)
    relative = factors * (weights.sum(axis=1) / (weights * factors).sum(axis=1))[:, None]
    relative = case.completed.contributing(case.estimand) * relative
    largest = relative.max(axis=1)
    return [((largest > 6) | (relative.min(axis=1) < -1)) - 0.05, largest**2 - 6**2]


@doubt(
    Effect.UNRELIABLE,
    "A few units carry much of the variance through their nonresponse, so it is unreliable; "
    "if they are the largest, make sure that they respond and give them a class of their own.",
    OF_DATA,
)
def few_units(case: Case) -> Evidence:
    matters = (case.largest(case.sample.draw.fractions) > SMALL_FRACTION) | case.estimand.of_sample
    if not (matters.any() and case.situation.missing and case.situation.linearisable and case.estimand.smooth):
        return []
    return [np.where(matters, 1 / effective_degrees(case.completed, case.estimand) - 1 / 18, np.nan)]


@doubt(
    TOO_SHORT,
    "One unit or cluster dominates the variance, so a sample without its like gives too short an interval; "
    "if that is by its size, put the largest in a take-all stratum.",
    OF_DATA,
)
def dominance(case: Case) -> Evidence:
    """By Edgeworth's series, a sum of skewness γ takes about 25 γ² points from the coverage of a 95% interval."""
    if (
        not case.situation.linear_in_weights
        or not case.estimand.smooth
        or case.estimand.of_sample
        or case.sample.draw.known_by
    ):
        return []
    (stage,) = case.sample.draw.in_one_stage().stages
    totals = stage.totals(
        linearise(case.completed, case.estimand, Form(refits_imputation=case.situation.linearisable)).terms
    )
    means = 0 if stage.independent else stage.stratum_sums(stage.random * totals) / np.maximum(stage.peers, 1)
    parts = stage.random * np.sqrt(stage.coefficients) * (totals - means)
    whole = np.maximum((parts**2).sum(axis=1), case.variance.value)
    # A rare outcome is a plainer name for the same.
    rare = np.any([np.zeros(len(whole), bool), *(own > 0 for own in rare_outcome.evidence(case))], axis=0)
    skewness = np.where((stage.random.sum(axis=1) >= 10) & ~rare, (parts**3).sum(axis=1) ** 2 / whole**3, np.nan)
    if not isinstance(case.estimand, Mean) or not case.sample.draw.clustered:
        return [skewness - 0.12]
    # A mean follows a large cluster, whose own term then looks small. Its weight still shows.
    sizes = stage.random * stage.totals(np.abs(case.completed.weights(case.estimand)))
    effective = case.completed.weights(case.estimand).sum(axis=1) ** 2 / (sizes**2).sum(axis=1)
    return [skewness - 0.12, 1 / effective - np.maximum(3 / np.count_nonzero(sizes, axis=1), 1 / 15)]


@doubt(
    Effect.UNRELIABLE,
    "One unit all but decides a term of the calibration, so its residual says little of the variance.",
    OF_DATA,
)
def decided_term(case: Case) -> Evidence:
    adjustments = (state.reweighting for state in case.completed.weightings(case.estimand))
    return [own.equations.hat_values.max(axis=1) - 0.5 for own in adjustments if isinstance(own, Calibrated)]
