"""The methods and variance estimators that a study file can name. Each class's `kind` is its name there."""

from pkgutil import resolve_name
from typing import Any

from simstudy.methods.base import Step
from simstudy.variance.estimators.base import VarianceEstimator


def _by_kind(*paths: str) -> dict[str, Any]:
    parts = [resolve_name(f"simstudy.{path}") for path in paths]
    registry = {part.kind: part for part in parts}
    assert len(registry) == len(parts), "each part needs a kind of its own"
    return registry


METHODS: dict[str, type[Step]] = _by_kind(
    "methods.weighting.full:Full",
    "methods.weighting.respondents:RespondentsOnly",
    "methods.weighting.complete_cases:CompleteCases",
    "methods.imputation.mean:Mean",
    "methods.imputation.ratio:Ratio",
    "methods.imputation.regression:Regression",
    "methods.imputation.calibrated_regression:CalibratedRegression",
    "methods.imputation.hot_deck:HotDeck",
    "methods.imputation.joint_regression:JointRegression",
    "methods.imputation.maximum_likelihood:MaximumLikelihood",
    "methods.imputation.selection:Selection",
    "methods.imputation.nearest_neighbour:NearestNeighbour",
    "methods.imputation.pmm:PredictiveMeanMatching",
    "methods.imputation.logistic:LogisticImputation",
    "methods.imputation.two_part:TwoPart",
    "methods.imputation.trees:Tree",
    "methods.imputation.trees:Forest",
    "methods.imputation.chained:Chained",
    "methods.weighting.propensity:PropensityWeighting",
    "methods.weighting.calibration:Calibration",
    "methods.weighting.trim:Trim",
    "plugins.learners.imputation:LearnedImputation",
)

VARIANCE_ESTIMATORS: dict[str, type[VarianceEstimator]] = _by_kind(
    "variance.estimators.auto:Auto",
    "variance.estimators.naive:Naive",
    "variance.estimators.model_based:ModelBased",
    "variance.estimators.linearised:Linearised",
    "variance.estimators.linearised:LinearisedFixedResponse",
    "variance.estimators.deville_sarndal:DevilleSarndal",
    "variance.estimators.two_phase:TwoPhase",
    "variance.estimators.bootstrap:Bootstrap",
    "variance.estimators.jackknife:Jackknife",
    "variance.estimators.rao_shao:RaoShao",
    "variance.estimators.shao_sitter:ShaoSitter",
    "variance.estimators.pseudo_population:PseudoPopulation",
    "variance.estimators.rubin:Rubin",
    "variance.estimators.supplied:Supplied",
    "variance.estimators.formula:WrittenVariance",
    "variance.estimators.own:OwnVariance",
)
