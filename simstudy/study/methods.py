"""A `[methods.<label>]` table: the method that it names, its steps, and its variance estimators."""

import re
from typing import Any

from simstudy.errors import InputError
from simstudy.language.options import Factors, at, choose
from simstudy.methods.base import Step
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.imputation.chained import Chained, ItemStep
from simstudy.methods.imputation.trees import Tree
from simstudy.methods.models.options import parse_variables
from simstudy.methods.models.tree_response import TreeResponse
from simstudy.methods.pipeline import Pipeline
from simstudy.methods.written.line import RECORDED, Line
from simstudy.methods.written.lines import Lines
from simstudy.methods.written.parsing import parse_line, parse_value
from simstudy.plugins.answer import AnswerPlugin
from simstudy.plugins.function import Plugin
from simstudy.plugins.imputer import MethodPlugin
from simstudy.plugins.learners.building import EstimatorObject
from simstudy.plugins.learners.imputation import LearnedImputation
from simstudy.plugins.learners.response import ResponseLearner
from simstudy.plugins.step import StepPlugin
from simstudy.plugins.variance import VariancePlugin
from simstudy.study.registry import METHODS, VARIANCE_ESTIMATORS
from simstudy.survey.own_estimates import estimate_name
from simstudy.variance.estimators.base import VarianceEstimator
from simstudy.variance.estimators.own import OwnVarianceIfAny

_EXAMPLE = 'Write pipeline = [{ step = "none", response = "interview" }, { step = "mean" }].'
_OF_METHOD = ("pipeline", "estimates", "record")


def names_plugin(data: Any, key: str) -> bool:
    return isinstance(data, dict) and isinstance(data.get(key), Plugin)


def parse_method_table(data: Any, factors: Factors) -> tuple[Pipeline, dict[str, VarianceEstimator]]:
    listed = []
    if isinstance(data, dict):
        data = dict(data)
        listed = data.pop("variance", [])
    if isinstance(data, dict) and "function" in data and "impute" not in data:
        for key in data.keys() & set(_OF_METHOD):
            raise InputError("a function is the whole method, and returns its own estimates and record", place=key)
        method = Pipeline((AnswerPlugin.parse_call("function", data, factors),))
        if not listed:
            return method, {"own": OwnVarianceIfAny()}
    elif isinstance(data, dict) and data.keys() & set(_OF_METHOD) and not names_plugin(data, "impute"):
        method = _parse_pipeline(data, factors)
    else:
        method = Pipeline((_parse_method(data, factors, also=["variance", "function", *_OF_METHOD]),))
    with at("variance"):
        estimators = _parse_estimators(listed if isinstance(listed, list) else [listed], factors)
    if any(isinstance(own, VariancePlugin) for own in estimators.values()):
        method = method.changing(lambda step: step.with_by_products() if isinstance(step, LearnedImputation) else step)
    return method, estimators


def _parse_pipeline(data: dict[str, Any], factors: Factors) -> Pipeline:
    own = {key: value for key, value in data.items() if key not in _OF_METHOD}
    for key in own if "pipeline" in data else []:
        hint = "Move this key into one of the steps."
        raise InputError("beside a pipeline a method has only variance, estimates and record", hint, key)
    listed = data.get("pipeline", [])
    if not isinstance(listed, list) or not (listed or own or data.get("estimates")):
        raise InputError("expected a list of steps", _EXAMPLE, "pipeline")
    steps: list[Step] = [_parse_method(own, factors, list(_OF_METHOD))] if own else []
    entries, items = [1] * len(steps), {}
    for number, entry in enumerate(listed, 1):
        with at(f"pipeline[{number}]"):
            if isinstance(entry, str) and steps and isinstance(steps[-1], Lines):
                steps[-1] = steps[-1].changed(lines=(*steps[-1].lines, parse_line(entry, factors)))
                continue
            steps.append(_parse_entry(entry, factors))
            entries.append(number)
            if isinstance(entry, dict) and "items" in entry:
                with at("items"):
                    if not isinstance(steps[-1], Imputer):
                        raise InputError("only a step that imputes has items", "A weighting step has response.")
                    items[len(steps)] = parse_variables(entry["items"], factors)
    estimates, records = _named_values(data, "estimates", factors), _named_values(data, "record", factors)
    if estimates or records:
        if not steps or not isinstance(steps[-1], Lines):
            steps.append(Lines.model_construct())
            entries.append(len(listed) + 1)
        steps[-1] = steps[-1].changed(estimates=estimates, records=records)
    return Pipeline(tuple(steps), items, tuple(entries))


def _parse_entry(entry: Any, factors: Factors) -> Step:
    if isinstance(entry, str):
        return Lines.model_construct(lines=(parse_line(entry, factors),))
    if not isinstance(entry, dict) or "step" not in entry:
        raise InputError('expected a table with the key "step", or a line in quotes', _EXAMPLE)
    if "variance" in entry:
        raise InputError("the whole pipeline has one variance", "Move this key up to the method.", "variance")
    return _parse_method({key: entry[key] for key in entry if key != "items"}, factors, ["items"], "step")


def _named_values(data: dict[str, Any], key: str, factors: Factors) -> tuple[Line, ...]:
    if not isinstance(table := data.get(key, {}), dict):
        raise InputError('expected a table, as in { label = "expression" }', place=key)
    lines = []
    for label, text in table.items():
        with at(f"{key}.{label}"):
            lines.append(parse_value(estimate_name(label) if key == "estimates" else RECORDED + label, text, factors))
    return tuple(lines)


def _parse_method(data: Any, factors: Factors, also: list[str], key: str = "impute") -> Step:
    if isinstance(data, dict) and isinstance(data.get(key), EstimatorObject):
        data = data | {key: "sklearn", "estimator": data[key]}
    if names_plugin(data, key):
        if key == "step" and not data.get("batched"):
            return StepPlugin.parse_call(key, {name: data[name] for name in data if name != "batched"}, factors)
        return MethodPlugin.parse_call(key, data, factors)
    if isinstance(data, dict):
        data = dict(data)
        _refuse_path(str(data.get(key)), key)
        if isinstance(data.get("response_model"), dict) and data["response_model"].keys() & {"tree", "forest"}:
            with at("response_model"):
                data["response_model"] = TreeResponse.from_table(data["response_model"], factors)
        elif _names_learner(data.get("response_model")):
            with at("response_model"):
                data["response_model"] = ResponseLearner.parse(data["response_model"], factors)
        if data.get(key) == "chained" and isinstance(data.get("steps"), dict):
            using = data["using"] if data.get("using") in ("regression", "tree", "forest") else "pmm"
            data["steps"] = {item: _parse_step(item, step, using, factors) for item, step in data["steps"].items()}
    method = choose(METHODS, key, data, factors, also)
    return method.resolved() if isinstance(method, LearnedImputation) else method


def _refuse_path(given: str, key: str) -> None:
    if re.search(r":|\.(py|R)$|^sklearn\.", given):
        hint = 'A plug-in is "file.py:function" or "file.R:function".'
        hint += ' For scikit-learn, write impute = "sklearn" and estimator = "...".'
        raise InputError(f'unknown value "{given}"', hint, key)


def _names_learner(data: Any) -> bool:
    if not isinstance(data, dict):
        return False
    return "estimator" in data or (
        data.keys().isdisjoint(["score", "count"]) and bool(data.keys() & {"model", "parameters"})
    )


def _parse_step(item: str, given: Any, using: str, factors: Factors) -> ItemStep:
    data = given if isinstance(given, dict) else {"impute": given}

    def parse(table: dict[str, Any]) -> Imputer:
        method = _parse_method({"model": f"`{item}` ~ 1"} | table if _lacks_model(table) else table, factors, [])
        if not isinstance(method, Imputer) or not method.properties.can_be_step or isinstance(method, Chained):
            raise InputError("a step must impute one item, and adjust nothing else", place="impute")
        return method

    with at(f"steps.{item}"):
        for key in data.keys() & {"imputations", "variance"}:
            raise InputError(
                "the chain makes the imputations and their variance", "Move this key up to the method.", key
            )
        if "impute" in data:
            method = parse(data)
            return ItemStep(for_numbers=method, for_categories=method, own_model=not _lacks_model(data))
        for_numbers = parse(data | {"impute": using})
        if isinstance(for_numbers, Tree):
            return ItemStep(for_numbers=for_numbers, for_categories=for_numbers, own_model="model" in data)
        suits_categories = data.keys() <= METHODS["logistic"].model_fields.keys()
        for_categories = parse(data | {"impute": "logistic"}) if suits_categories else None
        return ItemStep(for_numbers=for_numbers, for_categories=for_categories, own_model="model" in data)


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
