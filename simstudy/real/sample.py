"""A study's methods on one real sample."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import pandas as pd

from simstudy.engine.frames import refuse_infinite, to_columns
from simstudy.engine.levels import match_levels, unmatched_levels
from simstudy.engine.replay import result_rows
from simstudy.engine.streams import stream
from simstudy.engine.variables import Variables
from simstudy.errors import InputError
from simstudy.files.column import DataTable
from simstudy.files.reading import Reading, Roles
from simstudy.language.derived import DerivedVariable, check_inputs, refuse_taken_names
from simstudy.language.expressions import Expression
from simstudy.language.identity import identity
from simstudy.language.options import at
from simstudy.real.declared_design import DeclaredDesign, DesignColumns
from simstudy.study.categories import settle_categories
from simstudy.study.domains import settle_domains
from simstudy.study.load import Scenario, Study
from simstudy.study.roles import Uses, uses_of
from simstudy.study.schema import Application
from simstudy.survey.columns import Columns, GuardedColumns, is_gap
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample
from simstudy.variance.cautions.remarks import REMARK_COLUMNS, standing_remarks
from simstudy.variance.procedure import Outcome, Procedure

FEW_ROWS = 5


@dataclass
class Prepared:
    """The rows that have a weight, with one scenario's variables and scopes."""

    scenario: Scenario[Application]
    design: DeclaredDesign
    data: Population
    sample: Sample


def roles_in_sample(study: Study[Application], design: DesignColumns) -> Roles:
    """Before the header is known, so a variable that the study can compute is read too if the file has it."""
    each = []
    for scenario in study.scenarios:
        uses = _uses(scenario, design).add(scenario.spec.derived)
        computed = _variables_to_add(scenario, uses.roles, [])
        each += [
            uses.roles,
            Roles(optional=set(computed)),
            *(Uses().before({name: own}).roles for name, own in computed.items()),
        ]
    return reduce(Roles.__or__, each)


def _uses(scenario: Scenario[Application], design: DesignColumns) -> Uses:
    uses = uses_of(scenario.procedures, scenario.spec.scope)
    uses.roles |= design.roles
    return uses


def computable_derived(scenario: Scenario[Application], header: list[str]) -> dict[str, DerivedVariable]:
    """Those whose inputs the file has, or the study can compute from it. A simulation's study may well have others."""
    available = {*header, *_variables_to_add(scenario, Roles(everything=True), header)}
    return {name: own for name, own in scenario.spec.derived.items() if available.issuperset(own.variables)}


def _variables_to_add(scenario: Scenario[Application], roles: Roles, header: list[str]) -> dict[str, Expression]:
    """Those that are needed, are not random, and are not in the file. A simulation's study may well have others."""
    computable = {
        name: given
        for name, given in scenario.spec.population.variables.items()
        if isinstance(given, Expression) and name not in header and not given.is_random
    }
    needed, available, chosen = set(roles.names), set(header), {}
    for name, expression in computable.items():
        if roles.everything and available.issuperset(expression.variables):
            needed.add(name)
            available.add(name)
    for name, expression in reversed(computable.items()):
        if name in needed:
            chosen[name] = expression
            needed.update(expression.variables)
    return dict(reversed(chosen.items()))


def _like_skip_patterns(data: Population, estimands: Iterable[Estimand]) -> Iterator[str]:
    for estimand in estimands:
        if not estimand.where or estimand.domain_items or not data.scopes.keys().isdisjoint(estimand.needs):
            continue
        outside = data.values(estimand.where) == 0
        for item in estimand.variables:
            if outside.sum() >= FEW_ROWS and is_gap(data.columns[item])[outside].all():
                yield (
                    f'No unit has "{item}" unless {estimand.where.text}, and the others are taken for nonrespondents. '
                    f"If they are not asked it, add {item} = {json.dumps(estimand.where.text)} to [scope]."
                )


class RealSample:
    def __init__(self, study: Study[Application], table: DataTable, design: DesignColumns, reading: Reading) -> None:
        if not len(table):
            raise InputError("the sample has no rows")
        self.study = study
        self.table = table
        self.reading = reading
        self._columns = to_columns(table.frame)
        self._design = design
        self._notes: list[str] = []
        self._prepared: dict[str, Prepared] = {}
        self.scenarios = [self._prepare(scenario) for scenario in study.scenarios]

    @property
    def warnings(self) -> list[str]:
        of_designs = (note for prepared in self.scenarios for note in prepared.design.warnings)
        return list(dict.fromkeys([*self.table.notes, *self._notes, *of_designs]))

    def _prepare(self, scenario: Scenario[Application]) -> Prepared:
        settle_categories(scenario.spec, self._design.strata)
        derived = computable_derived(scenario, self.table.header)
        for name in (name for name in scenario.spec.derived if name not in derived):
            self._notes.append(f'The derived variable "{name}" is left out, as the data lack what it is made from.')
        uses = _uses(scenario, self._design).add(derived)
        variables = _variables_to_add(scenario, uses.roles, self.table.header)
        of_file = uses.before(variables)
        with self.study.blame(scenario.labels):
            refuse_taken_names(scenario.spec.derived, self.table.header, "a column of the data")
            match_levels(of_file.comparisons, self.table, self.reading)
        refuse_infinite(self._columns, of_file.roles.names)
        for name, given in scenario.spec.population.variables.items():
            if name in of_file.roles.names & set(self.table.header) and not getattr(given, "is_random", True):
                self._notes.append(f'The data have a column "{name}", which is used in place of the study\'s variable.')
        key = identity([variables, scenario.spec.scope])
        if key not in self._prepared:
            self._prepared[key] = self._with_variables(scenario, variables)
        prepared = self._prepared[key]
        self._notes += [note for name, note in prepared.data.notes.items() if name in uses.roles.names]
        self._notes += unmatched_levels([*uses.comparisons, *of_file.comparisons], prepared.data.columns)
        with self.study.blame(scenario.labels):
            check_inputs(derived, dict(prepared.data.columns.items()))
            settle_domains(scenario, prepared.data.items, lambda: prepared.data)
            for procedure in scenario.procedures:
                procedure.check(prepared.data, prepared.data.size, prepared.design.draw.supplied)
        self._notes += _like_skip_patterns(prepared.data, scenario.spec.estimands.values())
        return Prepared(scenario, prepared.design, prepared.data, prepared.sample)

    def _with_variables(self, scenario: Scenario[Application], variables: dict[str, Expression]) -> Prepared:
        of_design = _variables_to_add(scenario, self._design.roles, self.table.header)
        design = DeclaredDesign(self._design, self._data(scenario, self._columns, of_design, {}), self.table.header)
        kept = {
            name: values if design.kept.all() else values[:, design.kept]
            for name, values in self._columns.items()
            if name not in design.replicate_names
        }
        data = self._data(scenario, kept, variables, scenario.spec.scope)
        response = {}
        for name, values in data.columns.items():
            gaps = is_gap(values) & data.scopes[name].applies if name in data.scopes else is_gap(values)
            if gaps.any():
                response[name] = ~gaps
        data.items = list(response)
        sample = Sample(data, design.draw, response, partial(stream, self.study.header.seed, 1, 0))
        return Prepared(scenario, design, data, sample)

    def _data(
        self,
        scenario: Scenario[Application],
        columns: Columns,
        variables: dict[str, Expression],
        scope: dict[str, Expression],
    ) -> Population:
        data = Population(GuardedColumns(columns), next(iter(columns.values())).shape, [])
        data.real = True
        data.declared_levels = self.table.levels
        with self.study.blame(scenario.labels):
            adding = Variables(data, scope, list(variables))
            for name, expression in variables.items():
                with at(f"population.variables.{name}"):
                    adding.add(name, expression)
                adding.settle_scopes()
            adding.finish()
        return data

    @cached_property
    def _outcomes(self) -> list[tuple[Prepared, Procedure, Outcome]]:
        return [
            (prepared, procedure, procedure.run(prepared.sample, share_completion=True))
            for prepared in self.scenarios
            for procedure in prepared.scenario.procedures
        ]

    def estimates(self) -> pd.DataFrame:
        """Rows shaped like a run's replicates."""
        rows = []
        for prepared, procedure, outcome in self._outcomes:
            labels = prepared.scenario.labels | {"population": 1, "replicate": 1}
            rows += [labels | row for row in result_rows(procedure, outcome, prepared.sample, 0)]
        return pd.DataFrame(rows)

    def remarks(self) -> pd.DataFrame:
        """Cautions, and what `auto` chose."""
        rows = [
            [*prepared.scenario.labels.values(), *remark.row(procedure.label)]
            for prepared, procedure, outcome in self._outcomes
            for remark in standing_remarks((name, series[0]) for name, series in outcome.facts.items())
        ]
        return pd.DataFrame(rows, columns=[*self.study.swept, *REMARK_COLUMNS])
