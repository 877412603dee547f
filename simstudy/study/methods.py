"""A `[methods.<label>]` table: the method that it names, its steps, and its variance estimators."""

import re
from typing import Any

from simstudy.errors import InputError
from simstudy.language.options import Factors, at, choose
from simstudy.methods.base import Method
from simstudy.methods.imputation.chained import Chained, Step
from simstudy.plugins.function import Plugin
from simstudy.plugins.imputer import MethodPlugin
from simstudy.plugins.learners.building import EstimatorObject
from simstudy.plugins.learners.imputation import LearnedImputation
from simstudy.plugins.learners.response import ResponseLearner
from simstudy.plugins.variance import VariancePlugin
from simstudy.study.registry import METHODS, VARIANCE_ESTIMATORS
from simstudy.variance.estimators.base import VarianceEstimator


def names_plugin(data: Any, key: str) -> bool:
    return isinstance(data, dict) and isinstance(data.get(key), Plugin)


def parse_method_table(data: Any, factors: Factors) -> tuple[Method, dict[str, VarianceEstimator]]:
    listed = []
    if isinstance(data, dict):
        data = dict(data)
        listed = data.pop("variance", [])
    method = _parse_method(data, factors, also=["variance"])
    with at("variance"):
        return method, _parse_estimators(listed if isinstance(listed, list) else [listed], factors)


def _parse_method(data: Any, factors: Factors, also: list[str]) -> Method:
    if isinstance(data, dict) and isinstance(data.get("impute"), EstimatorObject):
        data = data | {"impute": "sklearn", "estimator": data["impute"]}
    if names_plugin(data, "impute"):
        return MethodPlugin.parse_call("impute", data, factors)
    if isinstance(data, dict):
        data = dict(data)
        _refuse_path(str(data.get("impute")))
        if _names_learner(data.get("response_model")):
            with at("response_model"):
                data["response_model"] = ResponseLearner.parse(data["response_model"], factors)
        if data.get("impute") == "chained" and isinstance(data.get("steps"), dict):
            using = "regression" if data.get("using") == "regression" else "pmm"
            data["steps"] = {item: _parse_step(item, step, using, factors) for item, step in data["steps"].items()}
    method = choose(METHODS, "impute", data, factors, also)
    return method.resolved() if isinstance(method, LearnedImputation) else method


def _refuse_path(given: str) -> None:
    if re.search(r":|\.(py|R)$|^sklearn\.", given):
        hint = 'A plug-in is "file.py:function" or "file.R:function".'
        hint += ' For scikit-learn, write impute = "sklearn" and estimator = "...".'
        raise InputError(f'unknown value "{given}"', hint, "impute")


def _names_learner(data: Any) -> bool:
    if not isinstance(data, dict):
        return False
    return "estimator" in data or (
        data.keys().isdisjoint(["score", "count"]) and bool(data.keys() & {"model", "parameters"})
    )


def _parse_step(item: str, given: Any, using: str, factors: Factors) -> Step:
    data = given if isinstance(given, dict) else {"impute": given}

    def parse(table: dict[str, Any]) -> Method:
        method = _parse_method({"model": f"`{item}` ~ 1"} | table if _lacks_model(table) else table, factors, [])
        if not method.properties.can_be_step or isinstance(method, Chained):
            raise InputError("a step must impute one item, and adjust nothing else", place="impute")
        return method

    with at(f"steps.{item}"):
        for key in data.keys() & {"imputations", "variance"}:
            raise InputError(
                "the chain makes the imputations and their variance", "Move this key up to the method.", key
            )
        if "impute" in data:
            method = parse(data)
            return Step(for_numbers=method, for_categories=method, own_model=not _lacks_model(data))
        for_numbers = parse(data | {"impute": using})
        suits_categories = data.keys() <= METHODS["logistic"].model_fields.keys()
        for_categories = parse(data | {"impute": "logistic"}) if suits_categories else None
        return Step(for_numbers=for_numbers, for_categories=for_categories, own_model="model" in data)


def _lacks_model(table: dict[str, Any]) -> bool:
    part = METHODS.get("sklearn" if isinstance(table["impute"], EstimatorObject) else str(table["impute"]))
    field = part.model_fields.get("model") if part else None
    return field is not None and field.is_required() and "model" not in table


def _parse_estimators(listed: list[Any], factors: Factors) -> dict[str, VarianceEstimator]:
    estimators: dict[str, VarianceEstimator] = {}
    for entry in listed:
        options: Any = {"estimator": entry} if isinstance(entry, str | Plugin) else entry
        if names_plugin(options, "estimator"):
            estimator: VarianceEstimator = VariancePlugin.parse_call("estimator", options, factors)
        else:
            estimator = choose(VARIANCE_ESTIMATORS, "estimator", options, factors)
        name = getattr(options["estimator"], "name", options["estimator"]).rpartition(":")[2]
        if (label := estimator.label or name) in estimators:
            raise InputError(f'"{label}" is listed twice', 'Tell them apart with label = "...".')
        estimators[label] = estimator
    return estimators
