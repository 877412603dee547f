"""The methods of a drawn study, with their variance estimators."""

from dataclasses import dataclass
from random import Random
from typing import Any

Table = dict[str, Any]

SETS = 20  # of weights. Few leave a variance unbiased, and their noise costs an interval about 1.5 points of coverage.
KEEP_WRONG, KEEP_SLOW = 0.15, 0.2  # the chances of keeping a method that is biased, or for which `auto` resamples


@dataclass(frozen=True)
class Setting:
    design: str
    item: str
    terms: list[str]  # the covariates that the item and the response depend on
    response: Table
    estimands: Table

    @property
    def response_model(self) -> str:
        return "~ " + " + ".join("log(x)" if term == "x" else term for term in self.terms)


@dataclass(frozen=True)
class Step:
    """A method's last step, with what the theory and the manual say of it in one setting."""

    impute: str
    options: Table
    right: bool = True  # about unbiased for every estimand
    closed: bool = True  # `auto` needs no resampling
    smooth: bool = False  # it draws nothing, and moves smoothly with the weights


def draw_methods(rng: Random, setting: Setting) -> tuple[Table, bool]:
    """Two methods, labelled by their kinds, and whether any of their variances is resampled."""
    steps = _last_steps(rng, setting)
    chances = {kind: (1 if s.right else KEEP_WRONG) * (1 if s.closed else KEEP_SLOW) for kind, s in steps.items()}
    methods, slow = {}, False
    for _ in range(2):
        (kind,) = rng.choices(list(chances), list(chances.values()))
        del chances[kind]
        step = steps[kind]
        named = _named_estimators(rng, step, setting)
        slow |= not step.closed or any(len(estimator) > 1 for estimator in named)
        before = [] if kind == "full" else _unit_weighting(rng, setting)
        if kind == "written":
            method = {"pipeline": [*before, *step.options["lines"]]}
        elif before:
            method = {"pipeline": [*before, {"step": step.impute} | step.options]}
        else:
            method = {"impute": step.impute} | step.options
        label = f"weighted-{kind}" if before else kind
        methods[label] = method | {"variance": [{"estimator": "auto", "replicates": SETS}, *named]}
    return methods, slow


def _last_steps(rng: Random, setting: Setting) -> dict[str, Step]:
    terms, estimands = list(setting.terms), setting.estimands
    if len(terms) > 1 and rng.random() < KEEP_WRONG:
        terms.remove(rng.choice(terms))
    side = "~ " + " + ".join(terms)
    model, several = {"model": f"y {side}"}, {"imputations": rng.choice([3, 5, 10])}
    logit = "family" in estimands.get("coefficient", {})
    linear = not (logit or {"proportion", "median"} & set(estimands))
    overall = set(estimands) <= {"total", "mean", "ratio"}
    uniform = all(table["mechanism"] == "uniform" for table in setting.response.values())
    normal = linear or setting.item == "normal"
    classes = [{"classes_of": "x", "cuts": [6, 9, 13]} if term == "x" else term for term in terms if term != "z"][:2]
    cells, classes_suffice = {"classes": classes or "g"}, "x" not in terms or (uniform and overall)
    scores = {"count": rng.randint(4, 10), "by": "quantiles"}
    predicted = {"classes": {"score": "prediction", "model": side} | scores}
    propensity = {"response_model": setting.response_model}
    by_score = {"response_model": {"score": "response", "model": setting.response_model} | scores}
    totals = {"model": side, "totals": rng.choice(["sample", "population"])}
    chain = {"variables": [*terms, "s", "y"], "using": rng.choice(["pmm", "regression"]), "imputations": 3}
    lines = [
        f"p = fit(observed(y) {setting.response_model}, family='binomial')",
        f"fitted = fit(y {side})",
        "y = fitted + observed(y) * (y - fitted) / maximum(p, 0.05)",
    ]
    steps = {
        "hot-deck": Step("hot_deck", cells, classes_suffice, not logit),
        "multiple-hot-deck": Step("hot_deck", cells | several, classes_suffice, not logit),
        "prediction-classes": Step("hot_deck", predicted, closed=not logit),
        "pmm": Step("pmm", model | {"neighbours": rng.choice([1, 5, 5, 10])}, closed=not logit),
        "multiple-pmm": Step("pmm", model | several, closed=not logit),
        "nearest-neighbour": Step("nearest_neighbour", model, closed=not logit),
        "chained": Step("chained", chain | {"iterations": 3}, closed=False),
        "propensity": Step("propensity_weighting", propensity, smooth=True),
        "propensity-classes": Step("propensity_weighting", by_score),
        "calibration": Step("calibration", totals, smooth=True),
        "raking": Step("calibration", totals | {"distance": "raking"}, smooth=True),
    }
    if setting.design != "census":
        steps["full"] = Step("full", {}, smooth=True)
    if setting.item == "binary":
        steps["logistic"] = Step("logistic", model | rng.choice([{}, several]), closed=False)
    if not logit:  # A logistic model takes no imputed value but 0 and 1.
        steps |= {
            "mean": Step("mean", {}, uniform and overall, linear, smooth=True),
            "ratio": Step("ratio", {"model": "y ~ x"}, linear and terms == ["x"], linear, smooth=True),
            "regression": Step("regression", model, linear, linear, smooth=True),
            "random-regression": Step("regression", model | {"residuals": "random"}, normal, linear),
            "multiple-regression": Step("regression", model | several, normal, linear),
        }
    if linear:
        steps["written"] = Step("", {"lines": lines}, smooth=True)
    return steps


def _unit_weighting(rng: Random, setting: Setting) -> list[Table]:
    """The steps that make up for unit nonresponse. Now and then it is left to the last step."""
    if "interview" not in setting.response or rng.random() < 0.15:
        return []
    propensity = {"step": "propensity_weighting", "response": "interview", "response_model": setting.response_model}
    margins = "~ " + " + ".join(setting.terms)
    raking = {"step": "calibration", "model": margins, "distance": "raking", "totals": "population"}
    return rng.choice([[propensity], [raking | {"response": "interview"}], [propensity, raking]])


def _named_estimators(rng: Random, step: Step, setting: Setting) -> list[Table]:
    """At most one, which has a meaning after the step. Only those that resample have options."""
    if "imputations" in step.options and rng.random() < 0.8:
        return [{"estimator": "rubin"}]
    choices: list[tuple[list[Table], float]] = [([], 3), ([{"estimator": "naive"}], 2)]
    if step.closed:
        choices.append(([{"estimator": "linearised"}], 4))
    if setting.design != "census":
        added = {"nonresponse_variance": rng.random() < 0.5}
        choices.append(([{"estimator": "bootstrap", "replicates": SETS} | added], 0.5))
        if step.smooth:
            choices.append(([{"estimator": "jackknife", "groups": 15} | added], 1))
    return rng.choices([named for named, _ in choices], [chance for _, chance in choices])[0]
