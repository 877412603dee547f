"""The tables of a study file, and the parts that they name."""

import re
from collections.abc import Iterable
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from simstudy.errors import InputError, unknown
from simstudy.language.expressions import Expression
from simstudy.language.options import Factors, Options, at, choose, parse_expression, parsed_by
from simstudy.methods.base import Method
from simstudy.methods.variance.base import VarianceEstimator
from simstudy.plugins.estimand import EstimandOptions, EstimandPlugin
from simstudy.plugins.function import Plugin
from simstudy.plugins.imputer import MethodPlugin
from simstudy.plugins.learned_response import ResponseLearner
from simstudy.plugins.population import MechanismPlugin, PopulationPlugin
from simstudy.plugins.variance import VariancePlugin
from simstudy.study.measures import MEASURES
from simstudy.study.registry import METHODS, VARIANCE_ESTIMATORS
from simstudy.survey.designs import DESIGNS, Design
from simstudy.survey.estimands import Estimand, parse_estimand
from simstudy.survey.response import FreeForm, Logistic, Mechanism, Patterns, Probit, Uniform
from simstudy.survey.sources import Sources

MAX_POPULATION = 50_000_000
MECHANISMS: dict[str, type[Mechanism]] = {part.kind: part for part in (Uniform, Logistic, Probit, Sources)}


def _names_plugin(data: Any, key: str) -> bool:
    return isinstance(data, dict) and isinstance(data.get(key), Plugin)


def _names_learner(data: Any) -> bool:
    return isinstance(data, dict) and not data.keys().isdisjoint(ResponseLearner.model_fields)


def _parse_generator(data: Any, factors: Factors) -> PopulationPlugin:
    table = data if isinstance(data, dict) else {"function": data}
    return PopulationPlugin.parse_call("function", table, factors)


def _parse_estimand(data: Any, factors: Factors) -> Estimand:
    if not isinstance(data, dict | Plugin):
        return parse_estimand(data, factors)
    if isinstance(data, Plugin) or "variables" not in data:
        hint = 'Write { function = "my_estimands.py:gini", variables = ["y"] }.'
        raise InputError("a plug-in estimand must name its variables", hint)
    call = EstimandOptions.parse_call("function", data, factors)
    return EstimandPlugin(call.variables, call=call)


class PopulationSpec(Options):
    size: int | None = Field(default=None, ge=2, le=MAX_POPULATION)
    file: str | None = None
    dataset: str | None = None
    generator: Annotated[PopulationPlugin | None, parsed_by(_parse_generator)] = None
    sheet: str | None = None
    value_labels: bool = True
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    drop_incomplete: list[str] = []
    redraw: bool = False
    variables: dict[str, Annotated[Expression, parsed_by(partial(parse_expression, random=True))]] = {}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if [self.size, self.file, self.dataset].count(None) != 2:
            raise InputError("give one of size, file and dataset")
        if self.generator and self.size is None:
            raise InputError("a generator needs a size, and no file", place="generator")
        for key in ("sheet", "encoding", "separator", "decimal", "drop_incomplete"):
            if getattr(self, key) and not (self.file or (self.dataset and key == "drop_incomplete")):
                raise InputError("this key is for a population from a file", place=key)
        return self


class TableSpec(Options):
    title: str | None = None
    rows: list[str] = []
    columns: list[str] = []
    measures: list[str] = Field(default=["rb", "rrmse"], min_length=1)
    digits: int | None = Field(default=None, ge=0, le=15)

    def check(self, factors: Iterable[str]) -> None:
        dimensions = [*factors, "method", "estimand", "variance_estimator", "measure"]
        for key, allowed in [("rows", dimensions), ("columns", dimensions), ("measures", MEASURES)]:
            for entry in getattr(self, key):
                if entry not in allowed:
                    raise unknown("name", entry, allowed, key)
        if any(len(set(names)) < len(names) for names in (self.rows + self.columns, self.measures)):
            raise InputError("a name stands twice in rows, columns and measures")


def default_tables(factors: Iterable[str], estimands: int, variances: bool, measures: list[str]) -> list[TableSpec]:
    rows = [*factors, *["estimand"] * (estimands > 1), "method"]
    second = TableSpec(
        title="Variance estimators", rows=[*rows, "variance_estimator"], measures=["variance_rb", "coverage"]
    )
    return [TableSpec(rows=rows, measures=measures), *[second] * variances]


def _parse_response(data: Any, factors: Factors) -> Mechanism:
    if _names_plugin(data, "mechanism"):
        return MechanismPlugin.parse_call("mechanism", data, factors)
    if isinstance(data, dict) and "probability" in data and "mechanism" not in data:
        return FreeForm.parse(data, factors)
    return choose(MECHANISMS, "mechanism", data, factors)


def _parse_method(data: Any, factors: Factors) -> tuple[Method, dict[str, VarianceEstimator]]:
    listed = []
    if isinstance(data, dict):
        data = dict(data)
        listed = data.pop("variance", [])
    if _names_plugin(data, "impute"):
        method: Method = MethodPlugin.parse_call("impute", data, factors)
    else:
        if isinstance(data, dict) and re.search(r"[.:]", given := str(data.get("impute"))):
            hint = 'A plug-in is "file.py:function". For scikit-learn, write impute = "sklearn" and estimator = "...".'
            raise InputError(f'unknown value "{given}"', hint, "impute")
        if isinstance(data, dict) and _names_learner(data.get("response_model")):
            with at("response_model"):
                data["response_model"] = ResponseLearner.parse(data["response_model"], factors)
        method = choose(METHODS, "impute", data, factors, also=["variance"])
    estimators: dict[str, VarianceEstimator] = {}
    with at("variance"):
        for entry in listed if isinstance(listed, list) else [listed]:
            options: Any = {"estimator": entry} if isinstance(entry, str | Plugin) else entry
            if _names_plugin(options, "estimator"):
                estimator: VarianceEstimator = VariancePlugin.parse_call("estimator", options, factors)
            else:
                estimator = choose(VARIANCE_ESTIMATORS, "estimator", options, factors)
            name = getattr(options["estimator"], "name", options["estimator"]).rpartition(":")[2]
            if (label := estimator.label or name) in estimators:
                raise InputError(f'"{label}" is listed twice', 'Tell them apart with label = "...".')
            estimators[label] = estimator
    return method, estimators


class Claim(Options):
    """One of a paper's conclusions, as a condition on cells."""

    text: str
    holds: str
    for_each: dict[str, Any] = {}
    standing: Literal["predicted", "unmatched"] = "predicted"
    reason: str = ""

    @model_validator(mode="after")
    def _explained(self) -> Self:
        if self.standing == "unmatched" and not self.reason:
            raise InputError("a claim that is known not to hold needs a reason", place="reason")
        return self


class Published(Options):
    """What `simstudy check` compares the study with."""

    cells: str | None = None
    populations: int = Field(default=20, ge=3, le=100_000)
    set: dict[str, Any] = {}
    errata: list[str] = []
    claims: list[Annotated[Claim, parsed_by(Claim.parse)]] = []


class Header(Options):
    """The keys that all scenarios share."""

    title: str | None = None
    seed: int = Field(default=1, ge=0)
    replicates: int = Field(default=1000, ge=1, le=10**9)
    populations: int = Field(default=1, ge=1, le=100_000)
    reference_replicates: int = Field(default=0, ge=0, le=10**9)
    notes: list[str] = []
    inferred: dict[str, str] = {}
    published: Annotated[Published | None, parsed_by(Published.parse)] = None
    factors: dict[str, Any] = {}
    tables: dict[str, Annotated[TableSpec, parsed_by(TableSpec.parse)]] = {}


class Analysis(Options):
    """The keys that `apply` reads."""

    estimands: dict[str, Annotated[Estimand, parsed_by(_parse_estimand)]] = Field(min_length=1)
    methods: dict[str, Annotated[tuple[Method, dict[str, VarianceEstimator]], parsed_by(_parse_method)]] = Field(
        min_length=1
    )
    level: float = Field(default=0.95, gt=0, lt=1)


class Simulation(Analysis):
    """The keys that a factor may vary."""

    population: Annotated[PopulationSpec, parsed_by(PopulationSpec.parse)]
    sample: Annotated[Design, parsed_by(partial(choose, DESIGNS, "design"))]
    response: dict[str, Annotated[Mechanism, parsed_by(_parse_response)]] = {}
    response_patterns: Annotated[Patterns | None, parsed_by(Patterns.parse)] = None
    reference: str | None = None
    variance_target: Literal["variance", "mse"] = "variance"

    @model_validator(mode="after")
    def _judge_drawn_domains_by_their_sample(self) -> Self:
        drawn = {name for mechanism in self.response.values() for name in mechanism.variables()}
        for estimand in self.estimands.values():
            estimand.of_sample |= bool(estimand.where and drawn.intersection(estimand.where.variables))
        return self
