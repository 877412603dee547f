"""The measures that a study may ask for, with their headings. analysis/measures.py has their formulas."""

from collections.abc import Iterable

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.language.expressions import Expression, parse_tree

POINT_MEASURES = {
    "true_value": "True value",
    "estimate_mean": "Mean estimate",
    "bias": "Bias",
    "se": "SE",
    "mse": "MSE",
    "rmse": "RMSE",
    "rb": "RB %",
    "rrmse": "RRMSE %",
    "re": "RE",
    "median_error": "Median error",
    "median_absolute_error": "Median absolute error",
    "weight_cv": "Weight CV %",
}
# These have a row for each variance estimator.
VARIANCE_MEASURES = {
    "variance_mean": "Mean variance",
    "se_mean": "Mean estimated SE",
    "variance_rb": "Variance RB %",
    "variance_rrmse": "Variance RRMSE %",
    "coverage": "Coverage %",
    "bias_eliminated_coverage": "Coverage without bias %",
    "lower_error": "Lower error %",
    "upper_error": "Upper error %",
    "power": "Power %",
    "length": "Length",
    "median_length": "Median length",
    "df": "Mean df",
    "fmi": "FMI",
    "lambda": "Lambda",
    "riv": "RIV",
}
MEASURE_NAMES = POINT_MEASURES | VARIANCE_MEASURES
MEASURES = list(MEASURE_NAMES)
# Percentages of the replicates.
RATES = ["coverage", "bias_eliminated_coverage", "lower_error", "upper_error", "power"]
MEDIANS = ["median_error", "median_absolute_error"]
SHIFTED_COVERAGE = "bias_eliminated_coverage"
POWER, MEDIAN_LENGTH, LAMBDA = "power", "median_length", "lambda"
# Every interval has these, in a study that asks for them.
ON_REQUEST = [SHIFTED_COVERAGE, POWER, MEDIAN_LENGTH]
# A table can take these from the replicates of any run that has the measure on the right.
FROM_REPLICATES = dict.fromkeys(MEDIANS, "bias") | {POWER: "coverage", MEDIAN_LENGTH: "length", LAMBDA: "riv"}
# Those that only some cells have. All but those on request are means of what a method or variance estimator records.
OPTIONAL_MEASURES = {
    SHIFTED_COVERAGE: "a study that names it in one of its [tables]",
    POWER: "a study that states null, or names it in one of its [tables]",
    MEDIAN_LENGTH: "a study that names it in one of its [tables]",
    "weight_cv": "methods that impute nothing",
    "df": 'variances with interval = "t"',
    "fmi": 'variance = "rubin"',
    LAMBDA: 'variance = "rubin"',
    "riv": 'variance = "rubin"',
}
# Baselines and stored runs of 0.2.0 lack these.
LATER_MEASURES = [*MEDIANS, *OPTIONAL_MEASURES]
# Those of 0.3.0 lack these.
LATEST_MEASURES = [POWER, MEDIAN_LENGTH, LAMBDA]


def parse_measure(text: str) -> Expression:
    """A table's measure: the name of one, or an expression of several."""
    expression = Expression(parse_tree(text, {}))
    for name in expression.variables:
        if name not in MEASURES:
            raise unknown("measure", name, MEASURES)
    if not expression.variables or not expression.pointwise:
        raise InputError(f'"{text}" must be a measure, or an expression of one cell\'s measures such as 100*re')
    if expression.evaluate(dict.fromkeys(expression.variables, np.ones(1)), (1,)).dtype.kind != "f":
        raise InputError(f'"{text}" gives text where numbers are needed')
    return expression


def measures_in(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(name for text in texts for name in parse_measure(text).variables))
