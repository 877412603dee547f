"""An error's advice, followed to the letter, gives a study that loads."""

import json
import re
import tomllib

import pytest
from support import study

from simstudy import InputError
from simstudy.other_names import _ADVICE
from simstudy.runner.plan import make_plan

TWO_ITEMS = {item: {"probability": "0.7"} for item in ("x", "y")}


def hint_for(base):
    with pytest.raises(InputError) as error:
        make_plan(base)
    return error.value.hint


def settings_in(hint):
    found = re.findall(r'(\w+) = ("[^"]*"|\[[^]]*\]|\{[^.}]*\})', hint)
    return {key: tomllib.loads(f"v = {value}")["v"] for key, value in reversed(found)}


@pytest.mark.parametrize(
    "method",
    [
        *({"impute": name} for name in ("regression", "ratio", "pmm", "nearest_neighbour", "two_part")),
        {"impute": "regression", "imputations": 5, "variance": "rubin"},
        {"impute": "regression", "scale": "log"},
        {"impute": "sklearn", "estimator": "sklearn.linear_model.Ridge"},
    ],
)
def test_each_way_round_an_incomplete_predictor_works(method):
    method = method | {"model": "y ~ x"}
    base = study(response=TWO_ITEMS, methods={"m": method})
    base["population"]["variables"]["y"] = "x + uniform()"
    advised = settings_in(hint_for(base))
    outside = {key: method[key] for key in ("variance", "imputations") if key in method}
    step = {key: value for key, value in method.items() if key not in outside}
    chained = {"impute": advised["impute"], "variables": advised["variables"], "steps": {"y": step}}
    make_plan(base | {"methods": {"m": chained | outside}})
    assert ("fallback" in advised) == (
        method.keys() == {"impute", "model"} and method["impute"] in ("regression", "ratio")
    )
    if "fallback" in advised:
        make_plan(base | {"methods": {"m": method | {"fallback": advised["fallback"]}}})


@pytest.mark.parametrize("name", [names.split()[0] for names, advice in _ADVICE["impute"].items() if "Write" in advice])
def test_another_programs_name_for_a_method_leads_to_ours(name):
    base = study(methods={"m": {"impute": name}})
    base["population"]["variables"]["y"] = "round(x) % 3"
    method = settings_in(hint_for(base))
    if method["impute"] == "propensity_weighting":
        method["response_model"] = "~ x"
    elif method["impute"] not in ("chained", "complete_cases", "none", "hot_deck"):
        method["model"] = "y ~ x"
    make_plan(base | {"methods": {"m": method}})


@pytest.mark.parametrize("step", [{"model": "y ~ x"}, {"classes": "x"}, {"model_variance": "x"}])
def test_a_chain_names_the_variable_that_a_step_lacks(step):
    method = {"impute": "chained", "variables": ["k", "y"], "steps": {"y": step}}
    hint = hint_for(study(response=TWO_ITEMS, methods={"m": method}))
    make_plan(study(response=TWO_ITEMS, methods={"m": method | {"variables": json.loads(hint[16:-1])}}))


@pytest.mark.parametrize("impute", ["none", "mean", "hot_deck", "propensity_weighting"])
@pytest.mark.parametrize(
    "estimand", ["quantile(y, 0.5)", "mean(y, of='sample')", {"function": len, "variables": ["y"]}]
)
def test_the_variance_estimator_that_a_refusal_names_is_accepted(impute, estimand):
    method = {"impute": impute} | ({"response_model": "~ x"} if impute == "propensity_weighting" else {})
    followed = 0
    for variance in ("auto", "naive", "model_based", "linearised", "rubin", "rao_shao", "shao_sitter", "jackknife"):
        base = study(estimands={"e": estimand}, methods={"m": method | {"variance": variance}})
        try:
            make_plan(base)
        except InputError as error:
            advised = re.search(r'use "(\w+)"', error.hint)[1]
            make_plan(base | {"methods": {"m": method | {"variance": advised}}})
            followed += 1
    assert followed


@pytest.mark.parametrize(
    ("expression", "words"), [("logit(x)", "log(p / (1 - p))"), ("sqr(x)", '"sqrt"'), ("int(x)", "")]
)
def test_the_nearest_name_is_offered_only_for_a_slip(expression, words):
    hint = hint_for(study(estimands={"e": f"mean({expression})"}))
    assert words in hint and ("Did you mean" in hint) == words.startswith('"')
