"""The measures that a study may ask for, with their headings. analysis/measures.py has their formulas."""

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
}
# These have a row for each variance estimator.
VARIANCE_MEASURES = {
    "variance_mean": "Mean variance",
    "se_mean": "Mean estimated SE",
    "variance_rb": "Variance RB %",
    "variance_rrmse": "Variance RRMSE %",
    "coverage": "Coverage %",
    "lower_error": "Lower error %",
    "upper_error": "Upper error %",
    "length": "Length",
}
MEASURE_NAMES = POINT_MEASURES | VARIANCE_MEASURES
MEASURES = list(MEASURE_NAMES)
