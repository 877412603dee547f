"""What other programs and other authors call things, with what to write here. The nearest name would mislead."""

_TREE = 'with estimator = "sklearn.{0}Regressor", or for a category "sklearn.{0}Classifier"'
# By the kind of name, or else by the key that it was given to; then by names, which spaces separate.
_ADVICE = {
    "impute": {
        "mice fcs mi multiple mvn amelia": 'Write impute = "chained", with a list of variables in place of a model.',
        "norm": 'Write impute = "regression" with parameter_draw = "posterior".',
        "norm.boot": 'Write impute = "regression" with parameter_draw = "bootstrap".',
        "norm.nob stochastic_regression": 'Write impute = "regression" with residuals = "normal" '
        'and parameter_draw = "none".',
        "norm.predict": 'Write impute = "regression" with residuals = "none" and parameter_draw = "none".',
        "lm linear linear_regression": 'Write impute = "regression".',
        "logreg polyreg multinomial glm logistic_regression": 'Write impute = "logistic".',
        "listwise listwise_deletion deletion cc cca": 'Write impute = "complete_cases".',
        "raking rake ipf": 'Write impute = "calibration" with distance = "raking".',
        "poststratification post_stratification poststratify greg": 'Write impute = "calibration".',
        "null": 'Write impute = "none".',
        "mle ml": 'Write impute = "maximum_likelihood".',
        "sample": 'Write impute = "hot_deck".',
        "knn nn": 'Write impute = "nearest_neighbour".',
        "ipw": 'Write impute = "propensity_weighting", with a response_model in place of a model.',
        "cart": f'Write impute = "sklearn" {_TREE.format("tree.DecisionTree")}.',
        "rf": f'Write impute = "sklearn" {_TREE.format("ensemble.RandomForest")}.',
        "median": 'Write impute = "sklearn" with estimator = "sklearn.impute.SimpleImputer", '
        'parameters = { strategy = "median" } and a model such as "y ~ 1".',
        "fractional cold_deck": "That is not built in. A function of your own can be a method.",
    },
    "estimator": {
        "sandwich taylor": 'Write "linearised".',
        "jk": 'Write "jackknife".',
        "adjusted_jackknife": 'Write "rao_shao".',
        "shao_steel": 'Write "linearised", which has their nonresponse variance.',
    },
    "design": {
        "srs": 'Write design = "srswor".',
        "stratified": 'Write design = "srswor" with strata = "column".',
        "srswr": 'Write design = "iid", which draws a file\'s rows with replacement.',
        "ppswor": 'Write design = "pps".',
        "one_stage": 'Write design = "cluster".',
        "two_phase": 'Give the first phase here, and the second in [response] with mechanism = "subsample".',
    },
    "mechanism": {"mcar": 'Write mechanism = "uniform" with a rate.'},
    "estimand": {"median": 'Write "quantile(y, 0.5)".', "sum": 'Write "total(y)".'},
    "function": {
        "logit qlogis": "Write log(p / (1 - p)).",
        "expit plogis": "Write logistic(x).",
        "pnorm": "Write normal_cdf(x).",
        "median": "Write quantile(x, 0.5).",
        "log2": "Write log(x) / log(2).",
        "pow": "Write x**2.",
        "ifelse": "Write where(condition, a, b).",
        "sign": "Write (x > 0) - (x < 0).",
        "tan": "Write sin(x) / cos(x).",
        "rnorm": "In [population.variables], write normal(mean=, sd=).",
        "rlnorm": "In [population.variables], write lognormal(meanlog=, sdlog=).",
        "rexp": "In [population.variables], write exponential(rate=).",
        "rbinom binomial": "In [population.variables], write bernoulli(p=) for one trial.",
    },
    "measure": {"empse": 'Write "se".', "mcse": "Every measure comes with its Monte Carlo SE."},
}


def advice_for(name: str, kind: str) -> str:
    return next(
        (
            advice
            for names, advice in _ADVICE.get("impute" if kind == "step" else kind, {}).items()
            if name.lower() in names.split()
        ),
        "",
    )
