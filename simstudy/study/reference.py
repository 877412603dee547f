"""The listing of methods and the JSON Schema. Both are read from the parts' own fields."""

import inspect
import json
import textwrap
import types
import typing
from collections.abc import Mapping
from typing import Any

from pydantic.fields import FieldInfo

from simstudy.errors import unknown
from simstudy.language.expressions import Expression
from simstudy.language.formulas import Formula
from simstudy.language.options import Options
from simstudy.methods.models.response import LearnedResponse
from simstudy.methods.models.tree_response import TreeResponse
from simstudy.plugins.learners.response import ResponseLearner
from simstudy.study.measures import MEASURES
from simstudy.study.registry import METHODS, VARIANCE_ESTIMATORS
from simstudy.study.schema import MECHANISMS, Header, Simulation
from simstudy.survey.designs import DESIGNS
from simstudy.survey.response import FreeForm
from simstudy.survey.response_tables import StageOptions

FACTOR = {"type": "string", "pattern": r"^\$\w+$"}
PLUGIN = {"type": "string", "pattern": r"\.(py|R|r):[\w.]+$"}
CLOSING = """Either may also be a plug-in, "file.py:function" or "file.R:function".
In a pipeline, step = takes the values of impute =, with the same options."""
BOUNDS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}


def _summary(part: type[Options]) -> str:
    return " ".join((inspect.getdoc(part) or "").partition("\n\n")[0].split())


def _option(name: str, field: FieldInfo) -> str:
    choices = typing.get_args(field.annotation) if typing.get_origin(field.annotation) is typing.Literal else []
    meaning = ", ".join(map(json.dumps, choices)) or field.description
    default = (
        ""
        if field.default in (None, {})
        else "; required"
        if field.is_required()
        else f"; default {json.dumps(field.default)}"
    )
    return textwrap.fill(f"{name}: {meaning}{default}", 80, initial_indent=" " * 4, subsequent_indent=" " * 8)


def listing(name: str | None) -> str:
    if name is not None and name not in METHODS | VARIANCE_ESTIMATORS:
        raise unknown("method", name, [*METHODS, *VARIANCE_ESTIMATORS])
    blocks = []
    registries: dict[str, Mapping[str, type[Options]]] = {"impute": METHODS, "variance": VARIANCE_ESTIMATORS}
    for key, registry in registries.items():
        for own, part in registry.items():
            if name in (None, own):
                text = textwrap.indent(inspect.getdoc(part) or "", "  ") if name else None
                text = text or textwrap.fill(_summary(part), 80, initial_indent="  ", subsequent_indent="  ")
                blocks.append(
                    "\n".join([f'{key} = "{own}"', text, *map(_option, part.model_fields, part.model_fields.values())])
                )
    return "\n\n".join(blocks + [CLOSING] * (name is None))


def _type(annotation: Any) -> dict[str, Any]:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _type(arguments[0])
    if origin is typing.Literal:
        return {"enum": list(arguments)}
    if origin in (typing.Union, types.UnionType):
        return {"anyOf": [_type(own) for own in arguments if own is not type(None)]}
    if origin is list:
        return {"type": "array", "items": _or_factor(_type(arguments[0]))}
    if origin is dict:
        return {"type": "object", "additionalProperties": _or_factor(_type(arguments[1]))}
    if annotation is LearnedResponse:
        return {"anyOf": [_table(ResponseLearner), *map(_trees_as_response_model, ["tree", "forest"])]}
    if inspect.isclass(annotation) and issubclass(annotation, Options):
        return _table(annotation)
    plain = {int: "integer", float: "number", bool: "boolean", str: "string", Formula: "string"}
    plain |= {Expression: ["string", "number"]}  # type: ignore[dict-item]
    return {"type": plain[annotation]} if annotation in plain else {}


def _trees_as_response_model(kind: str) -> dict[str, Any]:
    table = _table(TreeResponse, **{kind: {"type": "string"}})
    del table["properties"]["model"], table["properties"]["bagged"]
    return table | {"required": [kind]}


def _or_factor(schema: dict[str, Any]) -> dict[str, Any]:
    return {"anyOf": [schema, FACTOR]} if schema else {}


def _table(part: type[Options], **more: Any) -> dict[str, Any]:
    properties = {}
    for name, field in part.model_fields.items():
        own = _type(field.annotation)
        own |= {
            word: getattr(rule, key) for rule in field.metadata for key, word in BOUNDS.items() if hasattr(rule, key)
        }
        # These take shorter forms than the types that they are parsed to.
        shorter: dict[str, Any] = {
            "model": {"type": ["string", "array"]},
            "model_variance": {"type": ["string", "number", "array"]},
            "classes": {"anyOf": [{"type": ["string", "array"]}, own]},
            "response_model": {"anyOf": [{"type": "array"}, own]},
            "missing": {"type": ["array", "object"]},
            "steps": {"type": "object"},
            "totals": {"anyOf": [{"enum": ["sample", "population"]}, {"type": ["string", "object"]}]},
            "generator": {"type": ["string", "object"]},
            "measures": {"type": "array", "items": {"anyOf": [{"enum": MEASURES}, {"type": "string"}]}},
        }
        properties[name] = _or_factor(shorter.get(name, own))
        if field.description:
            properties[name]["description"] = field.description
    required = [name for name, field in part.model_fields.items() if field.is_required()]
    return {"type": "object", "properties": properties | more, "required": required, "additionalProperties": False}


def _choice(key: str, registry: Mapping[str, type[Options]], plugins: bool, **more: Any) -> dict[str, Any]:
    """A table whose other keys depend on the value of `key`."""
    cases = [
        {
            "if": {"properties": {key: {"const": name}}, "required": [key]},
            "then": _table(part, **{key: {}}, **more) | {"description": _summary(part)},
        }
        for name, part in registry.items()
    ]
    values = {"anyOf": [{"enum": list(registry)}, FACTOR, *[PLUGIN] * plugins]}
    return {"type": "object", "properties": {key: values}, "required": [key], "allOf": cases}


def json_schema() -> dict[str, Any]:
    estimator = {
        "anyOf": [{"enum": list(VARIANCE_ESTIMATORS)}, FACTOR, PLUGIN, _choice("estimator", VARIANCE_ESTIMATORS, True)]
    }
    variance = {
        "anyOf": [{"$ref": "#/definitions/estimator"}, {"type": "array", "items": {"$ref": "#/definitions/estimator"}}]
    }

    def each(schema: dict[str, Any]) -> dict[str, Any]:
        return _or_factor({"type": "object", "additionalProperties": _or_factor(schema)})

    stage = _table(StageOptions)["properties"]
    step = _choice("step", METHODS, True, items={"type": "array", "items": {"type": "string"}})
    named = _or_factor({"type": "object", "additionalProperties": {"type": ["string", "number"]}})
    of_method = {"variance": variance, "estimates": named, "record": named}
    steps = _or_factor({"type": "array", "items": {"anyOf": [step, {"type": "string"}]}})
    pipeline = {"type": "object", "properties": {"pipeline": steps} | of_method, "additionalProperties": False}
    function = {"type": "object", "properties": {"function": PLUGIN, "variance": variance}, "required": ["function"]}
    parts = {
        "sample": _or_factor(_choice("design", DESIGNS, False)),
        "response": each({"anyOf": [_choice("mechanism", MECHANISMS, True, **stage), _table(FreeForm, **stage)]}),
        "derived": each({"type": "string"}) | {"description": Simulation.model_fields["derived"].description},
        "estimands": each({"type": ["string", "object"]}),
        "methods": each({"anyOf": [_choice("impute", METHODS, True, **of_method), pipeline, function]}),
    }
    whole = _table(Simulation, **_table(Header)["properties"], **parts)
    header = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "A simstudy study file"}
    return header | whole | {"required": ["estimands", "methods"], "definitions": {"estimator": estimator}}
