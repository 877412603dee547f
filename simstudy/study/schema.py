"""The tables of a study file, and the parts that they name."""

import re
import sys
from collections.abc import Iterable
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from simstudy.errors import InputError, unknown
from simstudy.files.given_frame import GivenFrame
from simstudy.files.reading import Markers, Reading, parse_markers
from simstudy.language.derived import DerivedVariable, listed_with_inputs, refuse_taken_names, with_derived
from simstudy.language.expressions import Expression, derived_in
from simstudy.language.options import Factors, Options, RequiredExpression, at, choose, parsed_by
from simstudy.language.variable_blocks import VariableBlock, parse_variable
from simstudy.methods.models.options import parse_variables
from simstudy.methods.pipeline import Pipeline
from simstudy.plugins.estimand import EstimandOptions, EstimandPlugin
from simstudy.plugins.function import Plugin
from simstudy.plugins.population import MechanismPlugin, PopulationPlugin
from simstudy.study.derived import refuse_where_stored
from simstudy.study.measures import measures_in
from simstudy.study.methods import names_plugin, parse_method_table
from simstudy.study.names import DisplayName, parse_display_name
from simstudy.survey.coefficients import parse_coefficient
from simstudy.survey.designs import DESIGNS, Design, Independent
from simstudy.survey.estimand_calls import parse_estimand
from simstudy.survey.estimands import Estimand
from simstudy.survey.response import FreeForm, Logistic, Mechanism, Patterns, Probit, Subsample, Uniform
from simstudy.survey.response_tables import ResponseTable, StageOptions, drawn_variables
from simstudy.survey.sources import Sources
from simstudy.variance.estimators.base import VarianceEstimator

MAX_POPULATION = 50_000_000
QUANTILE = "quantile"  # a dimension of a table that summarises scenarios
COUNTS = ["seed", "replicates", "populations", "reference_replicates"]
EVERY_READING = "all"
MISSING = "the markers of a gap, in place of the usual ones: a list, or a table of lists by column"
MECHANISMS: dict[str, type[Mechanism]] = {part.kind: part for part in (Uniform, Logistic, Probit, Sources, Subsample)}


def _parse_generator(data: Any, factors: Factors) -> PopulationPlugin:
    table = data if isinstance(data, dict) else {"function": data}
    return PopulationPlugin.parse_call("function", table, factors)


def _parse_estimand(data: Any, factors: Factors) -> Estimand:
    if not isinstance(data, dict | Plugin):
        return parse_estimand(data, factors)
    if isinstance(data, dict) and "function" not in data and data.keys() & {"model", "term"}:
        return parse_coefficient(data, factors)
    if isinstance(data, Plugin) or "variables" not in data:
        hint = 'Write { function = "my_estimands.py:gini", variables = ["y"] }.'
        raise InputError("a plug-in estimand must name its variables", hint)
    call = EstimandOptions.parse_call("function", data, factors)
    return EstimandPlugin(list(listed_with_inputs(call.variables, factors)), call=call)


def _parse_frame(given: Any, factors: Factors) -> GivenFrame:
    if not isinstance(given, GivenFrame):
        raise InputError("expected a DataFrame, in a study that is a dict", 'For a data file, write file = "...".')
    return given


def _parse_missing(given: Any, factors: Factors) -> Markers:
    return parse_markers(given)


def _parse_null(given: Any, factors: Factors) -> float | dict[str, float]:
    def number(value: Any, place: str = "") -> float:
        if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
            raise InputError(f"expected a number, not {value!r}", "Write null = 0.5, or null = { slope = 0.5 }.", place)
        return float(value)

    return {label: number(own, label) for label, own in given.items()} if isinstance(given, dict) else number(given)


def _names_of(variables: dict[str, Expression | VariableBlock]) -> list[str]:
    lists = ([stem] if isinstance(own, Expression) else own.names(stem) for stem, own in variables.items())
    return [name for names in lists for name in names]


class PopulationSpec(Options):
    size: int | None = Field(default=None, ge=2, le=MAX_POPULATION)
    file: str | None = None
    dataset: str | None = None
    data: Annotated[GivenFrame | None, parsed_by(_parse_frame)] = None
    generator: Annotated[PopulationPlugin | None, parsed_by(_parse_generator)] = None
    sheet: str | None = None
    value_labels: bool = True
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: Annotated[Markers, parsed_by(_parse_missing)] = Field(default={}, description=MISSING)
    drop_incomplete: list[str] = []
    redraw: bool = False
    variables: dict[str, Annotated[Expression | VariableBlock, parsed_by(parse_variable)]] = {}

    @property
    def reading(self) -> Reading:
        return Reading(self.encoding, self.separator, self.decimal, self.sheet, self.value_labels, self.missing)

    def variable_names(self) -> list[str]:
        return _names_of(self.variables)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if [self.size, self.file, self.dataset, self.data].count(None) != 3:
            raise InputError("give one of size, file, dataset and data")
        if self.generator and self.size is None:
            raise InputError("a generator needs a size, and no file", place="generator")
        for key in ("sheet", "encoding", "separator", "decimal", "missing", "drop_incomplete"):
            if getattr(self, key) and not (self.file or (self.size is None and key in ("missing", "drop_incomplete"))):
                raise InputError("this key is for a population from a file", place=key)
        return self


class TableSpec(Options):
    title: str | None = None
    rows: list[str] = []
    columns: list[str] = []
    measures: list[str] = Field(default=["rb", "rrmse"], min_length=1)
    digits: int | None = Field(default=None, ge=0, le=15)
    quantiles: list[Annotated[float, Field(ge=0, le=1)]] = Field(
        default=[], description="summarise each measure by these, over the factors that are not in rows or columns"
    )

    def check(self, factors: Iterable[str]) -> None:
        dimensions = [*factors, "method", "estimand", "variance_estimator", "measure"]
        if self.quantiles:
            if QUANTILE in dimensions:
                raise InputError(f'a factor is called "{QUANTILE}"', "Rename it.", "quantiles")
            dimensions.append(QUANTILE)
        for key in ("rows", "columns"):
            for entry in getattr(self, key):
                if entry not in dimensions:
                    raise unknown("name", entry, dimensions, key)
        with at("measures"):
            measures_in(self.measures)
        if any(len(set(names)) < len(names) for names in (self.rows + self.columns, self.measures)):
            raise InputError("a name stands twice in rows, columns and measures")


def default_tables(factors: Iterable[str], estimands: int, variances: bool, measures: list[str]) -> list[TableSpec]:
    rows = [*factors, *["estimand"] * (estimands > 1), "method"]
    second = TableSpec(
        title="Variance estimators", rows=[*rows, "variance_estimator"], measures=["variance_rb", "coverage"]
    )
    return [TableSpec(rows=rows, measures=measures), *[second] * variances]


def _parse_response(data: Any, factors: Factors) -> ResponseTable:
    if not isinstance(data, dict):
        return ResponseTable(_parse_mechanism(data, factors))
    keys = data.keys() & StageOptions.model_fields.keys()
    if names_plugin(data, "mechanism") and keys:
        # A function that takes such an option keeps it.
        keywords = data["mechanism"].keywords(len(MechanismPlugin.arguments_given))
        keys = set() if keywords.any_other else keys - set(keywords.names)
    stage = StageOptions.parse({key: data[key] for key in keys}, factors)
    mechanism = _parse_mechanism({key: value for key, value in data.items() if key not in keys}, factors)
    with at("items"):
        items = stage.items and parse_variables(stage.items, factors)
    return ResponseTable(mechanism, items, stage.by, stage.given)


def _parse_mechanism(data: Any, factors: Factors) -> Mechanism:
    if names_plugin(data, "mechanism"):
        return MechanismPlugin.parse_call("mechanism", data, factors)
    if isinstance(data, dict) and "probability" in data and "mechanism" not in data:
        return FreeForm.parse(data, factors)
    return choose(MECHANISMS, "mechanism", data, factors, also=list(StageOptions.model_fields))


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


class OtherReading(Options):
    """Another way to read a paper than the study's own."""

    text: str
    choices: int = Field(ge=0, description="the numbers fitted and the choices made with the table in view")
    tried: int | None = Field(default=None, ge=1, description="how many readings it is the best of")
    set: dict[str, Any] = {}
    exchange: list[Annotated[list[dict[str, Any]], Field(min_length=2, max_length=2)]] = Field(
        default=[], description="pairs of labels whose printed values change places"
    )
    study: dict[str, Any] = Field(default={}, description="keys that replace the study's own, table by table")

    @model_validator(mode="after")
    def _same_draws(self) -> Self:
        for key in self.study.keys() & {*COUNTS, "published"}:
            raise InputError("a reading cannot change this", place=f"study.{key}")
        return self


class Published(Options):
    """What `simstudy check` compares the study with."""

    cells: str | None = None
    populations: int = Field(default=20, ge=3, le=100_000)
    set: dict[str, Any] = {}
    errata: list[str] = []
    claims: list[Annotated[Claim, parsed_by(Claim.parse)]] = []
    readings: dict[str, Annotated[OtherReading, parsed_by(OtherReading.parse)]] = {}

    @model_validator(mode="after")
    def _plain_names(self) -> Self:
        for name in self.readings:
            if name == EVERY_READING or not re.fullmatch(r"\w[\w-]*", name):
                hint = f'Use letters, digits, _ and -, and not "{EVERY_READING}".'
                raise InputError(f'a reading cannot be called "{name}"', hint, "readings")
        return self


class Header(Options):
    """The keys that all scenarios share."""

    title: str | None = None
    seed: int = Field(default=1, ge=0)
    replicates: int = Field(default=1000, ge=1, le=10**9)
    populations: int = Field(default=1, ge=1, le=100_000)
    reference_replicates: int = Field(default=0, ge=0, le=10**9)
    notes: list[str] = []
    files: list[str] = Field(default=[], description="those that plug-ins read")
    inferred: dict[str, str] = {}
    published: Annotated[Published | None, parsed_by(Published.parse)] = None
    factors: dict[str, Any] = {}
    names: dict[str, Annotated[DisplayName, parsed_by(parse_display_name)]] = Field(
        default={}, description="what tables and plots call a factor and its levels, or the methods"
    )
    tables: dict[str, Annotated[TableSpec, parsed_by(TableSpec.parse)]] = {}


class Analysis(Options):
    """The keys that a simulation and `apply` share."""

    estimands: dict[str, Annotated[Estimand, parsed_by(_parse_estimand)]] = Field(min_length=1)
    methods: dict[str, Annotated[tuple[Pipeline, dict[str, VarianceEstimator]], parsed_by(parse_method_table)]] = Field(
        min_length=1
    )
    level: float = Field(default=0.95, gt=0, lt=1)
    scope: dict[str, RequiredExpression] = Field(
        default={}, description="for an item, the condition for being asked it"
    )
    derived: Annotated[dict[str, DerivedVariable], parsed_by(lambda _, factors: derived_in(factors))] = Field(
        default={}, description="variables that are computed from the current values, and follow each imputation"
    )

    @classmethod
    def parse(cls, data: Any, factors: Factors) -> Self:
        """The derived variables come first, since any expression may use them."""
        if not isinstance(data, dict) or "derived" not in data:
            return super().parse(data, factors)
        with at("derived"):
            factors = with_derived(data["derived"], factors)
        spec = super().parse(data, factors)
        refuse_where_stored(spec, spec.derived)
        refuse_taken_names(spec.derived, spec.added_variables(), "a variable of the study")
        return spec

    def added_variables(self) -> list[str]:
        """Those that it adds to the data, but for the derived ones."""
        return []

    @classmethod
    def own_keys(cls, data: dict[str, Any]) -> dict[str, Any]:
        """Without what it has no use for, so that no plug-in is loaded in vain."""
        return data


class AddedColumns(Options):
    """What `apply` takes from [population]."""

    missing: Annotated[Markers, parsed_by(_parse_missing)] = {}
    variables: dict[str, Annotated[Expression | VariableBlock, parsed_by(parse_variable)]] = {}


class Application(Analysis):
    """The keys that `apply` reads."""

    population: Annotated[AddedColumns, parsed_by(AddedColumns.parse)] = AddedColumns()

    def added_variables(self) -> list[str]:
        return _names_of(self.population.variables)

    @classmethod
    def own_keys(cls, data: dict[str, Any]) -> dict[str, Any]:
        given = data["population"] if isinstance(data.get("population"), dict) else {}
        others = PopulationSpec.model_fields.keys() - AddedColumns.model_fields.keys()
        return data | {"population": {key: value for key, value in given.items() if key not in others}}


class Simulation(Analysis):
    """The keys that a factor may vary."""

    population: Annotated[PopulationSpec, parsed_by(PopulationSpec.parse)]
    sample: Annotated[Design, parsed_by(partial(choose, DESIGNS, "design"))]
    response: dict[str, Annotated[ResponseTable, parsed_by(_parse_response)]] = {}
    response_patterns: Annotated[Patterns | None, parsed_by(Patterns.parse)] = None
    reference: str | None = None
    variance_target: Literal["variance", "mse"] = "variance"
    truth: dict[str, RequiredExpression] = {}
    null: Annotated[float | dict[str, float] | None, parsed_by(_parse_null)] = Field(
        default=None, description="the value that power is against: a number, or a table of them by estimand"
    )

    def added_variables(self) -> list[str]:
        return [*self.population.variable_names(), *drawn_variables(self.response)]

    @model_validator(mode="after")
    def _one_source_of_new_units(self) -> Self:
        if isinstance(self.sample, Independent) and self.population.redraw:
            raise InputError("independent samples are new in every replicate", "Remove it.", "population.redraw")
        return self

    @model_validator(mode="after")
    def _judge_drawn_domains_by_their_sample(self) -> Self:
        drawn = set(drawn_variables(self.response))
        for estimand in self.estimands.values():
            estimand.of_sample |= any(drawn.intersection(own.variables) for own in [*estimand.domains, *estimand.by])
        return self

    @model_validator(mode="after")
    def _state_true_values(self) -> Self:
        for name, expression in self.truth.items():
            if name not in self.estimands and any(own.by for own in self.estimands.values()):
                continue  # It may name one level, and is judged once those are known.
            if name not in self.estimands:
                raise unknown("estimand", name, self.estimands, "truth")
            if self.estimands[name].of_sample:
                raise InputError("an estimand of the sample has that sample's own true value", place=f"truth.{name}")
            self.estimands[name].stated_truth = expression
        return self
