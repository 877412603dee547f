"""Which variance estimators suit a method and an estimand."""

from simstudy.methods.properties import Noise, Properties, ResponseFit
from simstudy.methods.variance.base import VarianceEstimator
from simstudy.survey.estimands import Estimand


def objection(estimator: VarianceEstimator, method: Properties, estimand: Estimand, items: list[str]) -> str | None:
    """Why the estimator has no meaning here. `items` are the estimand's variables that go missing."""
    kind = estimator.kind
    resamples = kind in ("bootstrap", "jackknife")
    closed_form = not resamples and not estimator.python
    imputed = items if method.imputes else []
    if estimand.of_sample and closed_form:
        return "an estimand of the sample has no sampling variance; resampling gives that of the fits"
    if method.completions > 1 and kind not in ("naive", "rubin"):
        return 'multiple imputation takes "rubin" or "naive"'
    if method.adjusts_weights and closed_form and kind != "naive":
        return 'adjusted weights take "bootstrap", "jackknife" or "naive"'
    if estimator.python and method.bias_adjusted and method.linear:
        return "a bias-adjusted estimate does not follow from the completed sample alone"
    if closed_form and estimand.python:
        return "a plug-in estimand has no linearisation; use the bootstrap"
    if kind == "jackknife" and not estimand.smooth:
        return "the jackknife is not consistent for a quantile; use the bootstrap"
    if kind == "two_phase":
        if not method.calibrated:
            return "it is for calibrated_regression"
        if len(imputed) != 1 or estimand.where or not estimand.linear:
            return "it is for a total, mean or ratio over the whole population, with one imputed item"
    if not imputed:
        return None
    if kind == "rubin" and method.completions < 2:
        return "Rubin's rules need several imputations, as in imputations = 20"
    if estimator.interval == "percentile" and method.noise in (Noise.INDEPENDENT, Noise.JOINT):
        return "a percentile interval would leave out the variance of the random residuals"
    if kind == "linearised" and method.response_fit is ResponseFit.LEARNED:
        return "it has no derivative for a scikit-learn model; use the bootstrap"
    if kind == "linearised" and method.response_fit is ResponseFit.ITERATED:
        return "the robust iteration is not differentiable; use linearised_fixed_response"
    if kind == "deville_sarndal":
        if len(imputed) > 1:
            return "it is for one imputed item"
        if method.within_classes or method.bias_adjusted or method.noise is not Noise.NONE:
            return "it is for one deterministic model, without bias adjustment; put classes into the formula"
    if kind in ("linearised", "linearised_fixed_response", "deville_sarndal"):
        if not method.linear:
            return "it is for regression without a fallback, the optimal coefficient, the log scale or mean weights"
        if not estimand.linear:
            return "after imputation it is for totals, means and ratios of plain variables; use the bootstrap"
        return _noise_objection(method, estimand)
    if resamples and method.matches:
        return "resampling is not consistent after matching (Abadie and Imbens, 2008); use pmm with rubin"
    return _noise_objection(method, estimand) if resamples else None


def _noise_objection(method: Properties, estimand: Estimand) -> str | None:
    """Why the variance that random imputation adds to this estimand is not known."""
    if method.noise is Noise.JOINT:
        return "for items that are drawn together it needs balanced residuals, or marginal donors"
    if method.noise is Noise.BALANCED_JOINT:
        if estimand.where or not estimand.smooth or not set(estimand.arguments) <= set(method.joint_items):
            return "it omits the imputation variance, so it needs a function of the balanced totals"
    elif method.noise in (Noise.INDEPENDENT, Noise.BALANCED) and not estimand.linear:
        return "with random residuals it is for totals, means and ratios of plain variables"
    elif method.noise is Noise.BALANCED and estimand.where:
        return "balancing removes the imputation variance of the whole total, and not of a domain's"
    return None
