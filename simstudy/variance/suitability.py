"""Whether a variance estimator is valid, open to doubt or meaningless, for a method and an estimand.

`auto`, the errors at load and the cautions all come from `judge`. How much a doubt matters depends on the design
and the data, so it is weighed on the samples themselves.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from simstudy.methods.properties import Noise, ResponseFit, Smoothness
from simstudy.methods.situation import Situation
from simstudy.survey.coefficients import Coefficient
from simstudy.survey.estimands import Mean, Quantile, Total
from simstudy.survey.own_estimates import OwnEstimate
from simstudy.variance.cautions import of_estimators as doubts
from simstudy.variance.cautions.doubt import Doubt
from simstudy.variance.estimators.base import VarianceEstimator
from simstudy.variance.resampling.base import Resampling

OF_SAMPLE = 'an estimand of the sample has no sampling variance; use "auto"'


@dataclass
class Verdict:
    refusal: str = ""  # why it has no meaning
    doubts: list[Doubt] = field(default_factory=list)

    @property
    def valid(self) -> bool:
        return not self.refusal and not self.doubts


def judge(estimator: VarianceEstimator, situation: Situation) -> Verdict:
    own_resampling = isinstance(estimator, Resampling) and estimator.kind != "supplied"
    if own_resampling and situation.supplied and situation.supplied.whole_design:
        return Verdict('it needs the strata and clusters, and only replicate weights are given; use "supplied"')
    if isinstance(estimator, Resampling) and situation.method.opaque and situation.estimand.of_sample:
        if isinstance(situation.estimand, OwnEstimate):
            return Verdict("resampling does not give the variance of an own estimate about the sample's value")
        if estimator.kind != "pseudo_population":
            return Verdict('after a plug-in step it is not for an estimand of the sample; use "auto"')
    verdict = Verdict() if estimator.python else _RULES[estimator.kind](estimator, situation)
    if situation.missing and situation.beyond_nonresponse_variance:
        verdict.refusal = re.sub(r'use "auto".*', 'use "bootstrap"', verdict.refusal)
    return verdict


def _those_that_apply(*cases: tuple[Doubt, bool]) -> list[Doubt]:
    return [doubt for doubt, applies in cases if applies]


def _auto(estimator: VarianceEstimator, situation: Situation) -> Verdict:
    """What is left of `auto` where it has found nothing."""
    if situation.supplied and situation.supplied.whole_design:
        return Verdict('these replicate weights cannot follow this method; set imputations = 20, with "rubin"')
    if isinstance(situation.estimand, OwnEstimate) and not situation.estimand.of_sample:
        return Verdict(
            'no estimator has the nonresponse variance of a written estimate after such a step; use "bootstrap"'
        )
    if situation.estimand.python:
        return Verdict(
            'no estimator has the nonresponse variance of a plug-in estimand after weighting; use "bootstrap"'
        )
    return Verdict(
        'no estimator is valid for an estimand of the sample after calibration to the population; use "bootstrap"'
    )


def _closed_form_refusal(situation: Situation) -> str:
    if isinstance(situation.estimand, OwnEstimate):
        return 'an estimate that is written out does not follow from the completed sample; use "auto"'
    if situation.estimand.python:
        return 'a plug-in estimand has no linearisation; use "auto" or the bootstrap'
    if situation.estimand.of_sample:
        return OF_SAMPLE
    return ""


def _naive(estimator: VarianceEstimator, situation: Situation) -> Verdict:
    if refusal := _closed_form_refusal(situation):
        return Verdict(refusal)
    if situation.imputed and situation.method.cross_fitted:
        return Verdict(doubts=[doubts.omits_from_pseudo_values])
    if situation.untouched:
        return Verdict(doubts=[doubts.IGNORES_LEVERAGE] if isinstance(situation.estimand, Coefficient) else [])
    adjusted = situation.method.bias_adjusted and situation.estimand.linear
    return Verdict(doubts=[doubts.FIXED_PSEUDO_VALUES if adjusted else doubts.IGNORES_NONRESPONSE])


def _linearised(estimator: Any, situation: Situation) -> Verdict:
    method = situation.method
    if not situation.linearisable:
        if method.opaque:
            return Verdict('a plug-in has no linearisation; use "auto"')
        if situation.written and situation.random:
            return Verdict('a line draws at random, or reads what was drawn; use "auto"')
        if situation.imputed and not method.linear:
            setting = "on the log scale" if method.logged else "with these options"
            return Verdict(
                f'this method has no linearisation {setting}; use "auto"'
                if situation.one_step
                else 'a step has no linearisation, or imputes a category or a draw that a later one reads; use "auto"'
            )
        return Verdict('this estimand has no linearisation after this method; use "auto"')
    if not method.has_derivative:
        return Verdict(
            'a step has no derivative, as with a bound that follows the weights or a threshold on a fit; use "auto"'
        )
    if situation.untouched:
        plain_sandwich = isinstance(situation.estimand, Coefficient) and not estimator.corrected
        return Verdict(doubts=[doubts.IGNORES_LEVERAGE] if plain_sandwich else [])
    if estimator.refits_response and method.response_fit is ResponseFit.LEARNED:
        return Verdict('it has no derivative for trees or a scikit-learn model; use "auto"')
    if estimator.refits_response and method.response_fit is ResponseFit.ITERATED:
        return Verdict('it has no derivative for the robust iteration; use "auto" or "linearised_fixed_response"')
    return Verdict(
        doubts=_those_that_apply(
            (doubts.FIXED_RESPONSE, not estimator.refits_response),
            (doubts.UNCORRECTED, estimator.refits_response and not estimator.corrected),
        )
    )


def _deville_sarndal(estimator: VarianceEstimator, situation: Situation) -> Verdict:
    method = situation.method
    if refusal := _closed_form_refusal(situation):
        return Verdict(refusal)
    if not situation.imputed:
        return Verdict("it is for imputation") if method.adjusts_weights else _naive(estimator, situation)
    if len(situation.imputed) > 1:
        return Verdict("it is for one imputed item")
    if not situation.one_step or situation.domain_imputed:
        return Verdict('it is for one step of imputation, and a domain that is known; use "auto"')
    if not method.linear or method.donates or method.calibrated:
        return Verdict(
            "it is for regression without a fallback, the optimal coefficient, the log scale or mean weights"
        )
    if method.within_classes or method.bias_adjusted or method.noise is not Noise.NONE:
        return Verdict('it is for one deterministic model, without classes or bias adjustment; use "auto"')
    if not situation.estimand.linear:
        return Verdict('after imputation it is for totals, means and ratios of plain variables; use "auto"')
    return Verdict(doubts=[doubts.RESTS_ON_MODEL])


def _two_phase(estimator: VarianceEstimator, situation: Situation) -> Verdict:
    estimand = situation.estimand
    if not situation.method.calibrated or not situation.one_step:
        return Verdict("it is for calibrated_regression" + ("" if situation.one_step else " as the only step"))
    if len(situation.imputed) != 1 or estimand.domains or estimand.of_sample or not estimand.linear:
        return Verdict("it is for a total, mean or ratio over the whole population, with one imputed item")
    return Verdict(doubts=[doubts.FIXED_RESPONSE])


def _model_refusal(situation: Situation) -> str:
    if isinstance(situation.estimand, Total | Mean | Coefficient):
        return ""
    return "a model-based variance is for a total, a mean or a coefficient"


def _model_based(estimator: VarianceEstimator, situation: Situation) -> Verdict:
    if refusal := _model_refusal(situation):
        return Verdict(f'{refusal}; use "auto"')
    if refusal := _closed_form_refusal(situation):
        return Verdict(refusal)
    adjusted = bool(situation.imputed) or (situation.method.adjusts_weights and not situation.untouched)
    return Verdict(doubts=_those_that_apply((doubts.ignores_design, True), (doubts.IGNORES_NONRESPONSE, adjusted)))


def _rubin(estimator: Any, situation: Situation) -> Verdict:
    method, estimand = situation.method, situation.estimand
    by_model = estimator.within == "model_based"
    if isinstance(estimand, OwnEstimate) or estimand.python and (situation.weighted_for or not estimand.of_sample):
        return Verdict(_closed_form_refusal(situation))
    if not situation.imputed and method.adjusts_weights:
        return Verdict('it is for imputation; use "auto"')
    if situation.imputed and method.completions < 2:
        return Verdict('it needs several imputations, as a method with imputations = 20 makes; for one, use "auto"')
    if by_model and (refusal := _model_refusal(situation)):
        return Verdict(f'{refusal}; set within = "design"')
    if not situation.imputed:
        return _model_based(estimator, situation) if by_model else _naive(estimator, situation)
    return Verdict(
        doubts=_those_that_apply(
            (doubts.IMPROPER, not method.proper),
            (doubts.same_imputations, method.proper and method.python),
            *((doubt, method.proper) for doubt in doubts.UNCONGENIAL),
            (doubts.WITHIN_IGNORES_DESIGN, by_model),
        )
    )


def _resampling(estimator: Any, situation: Situation, *more: tuple[Doubt, bool]) -> Verdict:
    """What every bootstrap and jackknife needs. `more` are doubts of its own."""
    if not situation.missing:
        return Verdict(doubts=_those_that_apply(*more))
    if situation.beyond_nonresponse_variance:
        refusal = (
            "the nonresponse variance of this estimand after weighting is not known; set nonresponse_variance = false"
        )
        omission = "is not known for this estimand after weighting; impute instead, or read it as a lower bound."
    elif estimator.interval == "percentile":
        refusal = 'a percentile interval cannot hold the nonresponse variance; use interval = "t"'
        omission = f"is over 5% of the variance here; {doubts.USE_AUTO}"
    else:
        refusal = ""
        omission = "is over 5% of the variance here; set nonresponse_variance = true."
    if estimator.nonresponse_variance:
        return Verdict(refusal, _those_that_apply(*more))
    return Verdict(doubts=[doubts.omits_nonresponse(omission), *_those_that_apply(*more)])


def _smoothness(situation: Situation) -> Smoothness:
    return Smoothness.SMOOTH if situation.untouched else situation.method.smoothness


def _bootstrap(estimator: VarianceEstimator, situation: Situation) -> Verdict:
    declared_noise = not situation.noise_free and situation.method.noise is not Noise.UNKNOWN
    if estimator.interval == "percentile" and declared_noise:
        remedy = 'use interval = "t"' if situation.estimand.of_sample else 'use "shao_sitter"'
        return Verdict(f"a percentile interval would leave out the variance of the random residuals; {remedy}")
    smoothness = _smoothness(situation)
    of_sample = situation.estimand.of_sample
    return _resampling(
        estimator,
        situation,
        (doubts.ROUGH_METHOD, smoothness is Smoothness.ROUGH),
        (doubts.if_probed_rough(doubts.ROUGH_METHOD), smoothness is Smoothness.UNKNOWN),
        (
            doubts.shrunken_weights,
            not of_sample and (smoothness is Smoothness.STEPPED or not situation.estimand.smooth),
        ),
        (doubts.noisy_covariance, not of_sample and not situation.has_expectation),
        (doubts.rounded_rows, situation.method.opaque),
    )


def _jackknife(estimator: VarianceEstimator, situation: Situation, *more: tuple[Doubt, bool]) -> Verdict:
    if not situation.has_expectation and situation.method.noise is not Noise.UNKNOWN:
        return Verdict('it cannot tell the noise of this imputation from the effect of deleting a unit; use "auto"')
    smoothness = _smoothness(situation)
    return _resampling(
        estimator,
        situation,
        (doubts.JACKKNIFE_OF_ROUGH, smoothness in (Smoothness.STEPPED, Smoothness.ROUGH)),
        (doubts.if_probed_rough(doubts.ROUGH_METHOD), smoothness is Smoothness.UNKNOWN),
        (doubts.JACKKNIFE_OF_QUANTILE, not situation.estimand.smooth),
        (doubts.JACKKNIFE_OF_JUMPS, situation.method.predicts and situation.jumps),
        (doubts.no_correction, True),
        (doubts.rounded_rows, situation.method.opaque),
        *more,
    )


def _supplied(estimator: VarianceEstimator, situation: Situation) -> Verdict:
    if not situation.supplied:
        return Verdict('it is for apply, with --replicate-weights; otherwise use "auto"')
    jackknife, smoothness = situation.supplied.like_jackknife, _smoothness(situation)
    by_woodruff = isinstance(situation.estimand, Quantile) and estimator.interval is None
    noisy = not situation.has_expectation and not (
        by_woodruff and situation.linearisable and not situation.method.matches
    )
    if jackknife and noisy and situation.method.noise is not Noise.UNKNOWN:
        return Verdict('jackknife weights cannot tell the noise of this imputation from their own effect; use "auto"')
    jumps = situation.jumps or not situation.estimand.smooth
    return _resampling(
        estimator,
        situation,
        (doubts.SUPPLIED_TO_ROUGH, smoothness is Smoothness.ROUGH or (jackknife and smoothness is Smoothness.STEPPED)),
        (doubts.if_probed_rough(doubts.SUPPLIED_TO_ROUGH), smoothness is Smoothness.UNKNOWN),
        (doubts.JACKKNIFE_OF_QUANTILE, jackknife and not situation.estimand.smooth and not by_woodruff),
        (doubts.SUPPLIED_TO_JUMPS, jackknife and bool(situation.imputed) and situation.method.predicts and jumps),
        (doubts.SUPPLIED_TO_NOISY, noisy and situation.method.noise is not Noise.UNKNOWN),
    )


def _rao_shao(estimator: VarianceEstimator, situation: Situation) -> Verdict:
    method, estimand = situation.method, situation.estimand
    if estimand.of_sample:
        return Verdict(OF_SAMPLE)
    random = situation.random
    if random and (method.completions > 1 or not situation.has_expectation or not estimand.of_totals):
        return Verdict('it is for totals, means and ratios after one hot deck or random regression; use "auto"')
    return _jackknife(estimator, situation, (doubts.IGNORES_BALANCING, random and method.noise is Noise.BALANCED))


def _shao_sitter(estimator: VarianceEstimator, situation: Situation) -> Verdict:
    if situation.estimand.of_sample:
        return Verdict(OF_SAMPLE)
    return _whole_units(estimator, situation, (doubts.no_correction, True))


def _whole_units(estimator: VarianceEstimator, situation: Situation, *more: tuple[Doubt, bool]) -> Verdict:
    return _resampling(estimator, situation, (doubts.MATCHED_COPIES, situation.matched), *more)


_RULES: dict[str, Callable[[VarianceEstimator, Situation], Verdict]] = {
    "auto": _auto,
    "formula": lambda estimator, situation: Verdict(),
    "naive": _naive,
    "model_based": _model_based,
    "linearised": _linearised,
    "linearised_fixed_response": _linearised,
    "deville_sarndal": _deville_sarndal,
    "two_phase": _two_phase,
    "rubin": _rubin,
    "bootstrap": _bootstrap,
    "jackknife": _jackknife,
    "supplied": _supplied,
    "rao_shao": _rao_shao,
    "shao_sitter": _shao_sitter,
    "pseudo_population": _whole_units,
}
