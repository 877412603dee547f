"""The names that a study file gives to `impute` and `variance`."""

from simstudy.methods.base import Full, Method
from simstudy.methods.calibrated import CalibratedRegression
from simstudy.methods.hot_deck import HotDeck
from simstudy.methods.joint_regression import JointRegression
from simstudy.methods.learned import Learned
from simstudy.methods.matching import NearestNeighbour, PredictiveMeanMatching
from simstudy.methods.maximum_likelihood import MaximumLikelihood
from simstudy.methods.regression import Mean, Ratio, Regression
from simstudy.methods.selection import Selection
from simstudy.methods.variance.base import Naive, VarianceEstimator
from simstudy.methods.variance.deville_sarndal import DevilleSarndal
from simstudy.methods.variance.linearised import Linearised, LinearisedFixedResponse
from simstudy.methods.variance.resampling import Bootstrap, Jackknife
from simstudy.methods.variance.rubin import Rubin
from simstudy.methods.variance.two_phase import TwoPhase
from simstudy.methods.weighting import Calibration, PropensityWeighting, RespondentsOnly

METHODS: dict[str, type[Method]] = {
    "full": Full,
    "none": RespondentsOnly,
    "mean": Mean,
    "ratio": Ratio,
    "regression": Regression,
    "calibrated_regression": CalibratedRegression,
    "hot_deck": HotDeck,
    "joint_regression": JointRegression,
    "maximum_likelihood": MaximumLikelihood,
    "selection": Selection,
    "nearest_neighbour": NearestNeighbour,
    "pmm": PredictiveMeanMatching,
    "propensity_weighting": PropensityWeighting,
    "calibration": Calibration,
    "sklearn": Learned,
}

VARIANCE_ESTIMATORS: dict[str, type[VarianceEstimator]] = {
    "naive": Naive,
    "linearised": Linearised,
    "linearised_fixed_response": LinearisedFixedResponse,
    "deville_sarndal": DevilleSarndal,
    "two_phase": TwoPhase,
    "bootstrap": Bootstrap,
    "jackknife": Jackknife,
    "rubin": Rubin,
}
