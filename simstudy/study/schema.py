"""The tables of a study file, and the parts that they name."""

from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from simstudy.errors import InputError
from simstudy.language.expressions import Expression
from simstudy.language.options import Factors, Options, at, choose, parse_expression, parsed_by
from simstudy.methods.base import Method
from simstudy.methods.registry import METHODS, VARIANCE_ESTIMATORS
from simstudy.methods.variance.base import VarianceEstimator
from simstudy.survey.designs import DESIGNS, Design
from simstudy.survey.estimands import Estimand, parse_estimand
from simstudy.survey.response import MECHANISMS, FreeForm, Mechanism, Patterns

MAX_POPULATION = 50_000_000
POINT_MEASURES = ["true_value", "bias", "se", "mse", "rmse", "rb", "rrmse", "re"]
VARIANCE_MEASURES = ["variance_mean", "variance_rb", "variance_rrmse"]
INTERVAL_MEASURES = ["coverage", "lower_error", "upper_error", "length"]


class PopulationSpec(Options):
    size: int | None = Field(default=None, ge=2, le=MAX_POPULATION)
    file: str | None = None
    dataset: str | None = None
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
        for key in ("encoding", "separator", "decimal", "drop_incomplete"):
            if getattr(self, key) and not (self.file or (self.dataset and key == "drop_incomplete")):
                raise InputError("this key is for a population from a file", place=key)
        return self


class TableSpec(Options):
    title: str | None = None
    rows: list[str] = []
    columns: list[str] = []
    measures: list[str] = Field(default=["rb", "rrmse"], min_length=1)
    digits: int | None = Field(default=None, ge=0, le=15)


def _parse_response(data: Any, factors: Factors) -> Mechanism:
    if isinstance(data, dict) and "probability" in data and "mechanism" not in data:
        return FreeForm.parse(data, factors)
    return choose(MECHANISMS, "mechanism", data, factors)


def _parse_method(data: Any, factors: Factors) -> tuple[Method, dict[str, VarianceEstimator]]:
    listed = []
    if isinstance(data, dict):
        data = dict(data)
        listed = data.pop("variance", [])
    method = choose(METHODS, "impute", data, factors, also=["variance"])
    estimators: dict[str, VarianceEstimator] = {}
    with at("variance"):
        for entry in listed if isinstance(listed, list) else [listed]:
            options = {"estimator": entry} if isinstance(entry, str) else entry
            estimator = choose(VARIANCE_ESTIMATORS, "estimator", options, factors)
            if (label := estimator.label or options["estimator"]) in estimators:
                raise InputError(f'"{label}" is listed twice', 'Tell them apart with label = "...".')
            estimators[label] = estimator
    return method, estimators


class Header(Options):
    """The keys that all scenarios share."""

    title: str | None = None
    seed: int = Field(default=1, ge=0)
    replicates: int = Field(default=1000, ge=1, le=10**9)
    populations: int = Field(default=1, ge=1, le=100_000)
    reference_replicates: int = Field(default=0, ge=0, le=10**9)
    notes: list[str] = []
    inferred: dict[str, str] = {}
    factors: dict[str, Any] = {}
    tables: dict[str, Annotated[TableSpec, parsed_by(TableSpec.parse)]] = {}


class Analysis(Options):
    """The keys that `apply` reads."""

    estimands: dict[str, Annotated[Estimand, parsed_by(parse_estimand)]] = Field(min_length=1)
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
