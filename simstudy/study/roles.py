"""Which columns a study uses, and for what."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from simstudy.files.reading import Roles
from simstudy.language.derived import DerivedVariable
from simstudy.language.expressions import Expression
from simstudy.language.formulas import Formula
from simstudy.language.inspection import Comparison, comparisons, ranked_together, used_as_numbers
from simstudy.language.options import Options
from simstudy.language.variable_blocks import VariableBlock
from simstudy.methods.base import Step
from simstudy.methods.models.classes import DerivedClasses, FixedClasses
from simstudy.methods.open_step import OpenStep
from simstudy.methods.written.line import Line
from simstudy.methods.written.lines import Lines
from simstudy.plugins.function import PluginOptions
from simstudy.study.schema import Simulation
from simstudy.survey.coefficients import Coefficient
from simstudy.survey.estimands import Estimand
from simstudy.survey.response_tables import ResponseTable, drawn_variables
from simstudy.variance.procedure import Procedure

# The options that name columns.
_OF_GROUPS = {"strata", "clusters", "classes_of", "mean_within", "same_within"}
_OF_NUMBERS = {"proportional_to", "allocation_by"}
_OF_ANY = {"variables", "items", "sources"}


@dataclass
class Uses:
    roles: Roles = field(default_factory=Roles)
    comparisons: list[Comparison] = field(default_factory=list)
    categories: set[str] = field(default_factory=set)  # the variables and expressions, as text, whose levels it takes

    def add(self, part: Any, key: str = "") -> "Uses":
        """Any part of a study, with all that it holds."""
        match part:
            case Expression():
                self._add_expression(part, may_give_text=isinstance(part, DerivedVariable))
            case Formula():
                self._add_formula(part)
            case Estimand():
                self._add_estimand(part.target)
            case Procedure():
                self._add_steps(part.method.steps, list(part.variances.values()))
                self.add(list(part.method.items.values()), "items").add(part.estimands)
            case Line():
                self._add_line(part)
            case ResponseTable():
                self.add(part.mechanism).add(part.items, "items").add(part.by, "clusters")
            case PluginOptions():
                self.roles.everything = True
            case Options():
                if isinstance(part, FixedClasses) and not part.cuts:
                    self.categories.add(part.expression.text if isinstance(part, DerivedClasses) else part.classes_of)
                for name, value in part.as_dict().items():
                    self.add(value, name)
                self.roles.names.discard(getattr(part, "solve_for", None))  # type: ignore[arg-type]
            case Mapping():
                self.add(list(part.values()))
            case list() | tuple():
                for entry in part:
                    self.add(entry, key)
            case str() if key in _OF_GROUPS | _OF_NUMBERS | _OF_ANY:
                self.roles.names.add(part)
                self.roles.identifiers.update([part] if key in _OF_GROUPS else [])
                self.roles.numbers.update([part] if key in _OF_NUMBERS else [])
                self.categories.update([part] if key == "strata" else [])
        return self

    def before(self, variables: Mapping[str, Expression | VariableBlock]) -> "Uses":
        """What the file must give, where these variables are computed from it in order."""
        uses = self
        for stem, given in reversed(list(variables.items())):
            uses = uses.without([stem] if isinstance(given, Expression) else given.names(stem))
            for expression in _expressions(given):
                uses._add_expression(expression, may_give_text=True)
        return uses

    def without(self, names: Iterable[str]) -> "Uses":
        roles, gone = self.roles, set(names)
        kept = replace(
            roles,
            names=roles.names - gone,
            numbers=roles.numbers - gone,
            identifiers=roles.identifiers - gone,
            terms=roles.terms - gone,
            ranked=roles.ranked - gone,
            literals={name: set(listed) for name, listed in roles.literals.items() if name not in gone},
        )
        comparisons = [comparison for comparison in self.comparisons if comparison.variable not in gone]
        return Uses(kept, comparisons, self.categories - gone)

    def _take(self, other: "Uses") -> None:
        self.roles |= other.roles
        self.comparisons += other.comparisons
        self.categories |= other.categories

    def _add_steps(self, steps: Iterable[Step], variances: list[Any]) -> None:
        """What a line writes need not be in the file for those that come after it."""
        later = Uses().add(variances)
        for step in reversed(list(steps)):
            later = later.without(step.declared if isinstance(step, OpenStep) else [])
            for part in reversed(step.all_lines) if isinstance(step, Lines) else [step]:
                later = later.without([part.name] if isinstance(part, Line) else []).add(part)
        self._take(later)

    def _add_line(self, line: Line) -> None:
        own = Uses().add([line.expressions, line.formulas]).add(line.observed, "variables")
        in_population = [name for operation in line.operations for name in operation.of_population]
        self._take(own.without(own.roles.names - {*line.variables, *line.observed, *in_population}))

    def _add_expression(self, expression: Expression, may_give_text: bool) -> None:
        self.roles.names.update(expression.variables)
        self.roles.numbers.update(used_as_numbers(expression, may_give_text))
        self.roles.ranked.update(ranked_together(expression))
        for comparison in comparisons(expression):
            self.comparisons.append(comparison)
            self.roles.literals.setdefault(comparison.variable, set()).update(comparison.literals)

    def _add_formula(self, formula: Formula) -> None:
        self.roles.names.update([formula.item] if formula.item else [])
        for term, reading in zip(formula.terms, formula.readings, strict=True):
            self._add_expression(term, may_give_text=not reading.curve)
            self.categories.update([term.text] if reading.category else [])
            if term.is_variable and not reading.curve:
                (self.roles.identifiers if reading.category else self.roles.terms).update(term.variables)

    def _add_estimand(self, estimand: Estimand) -> None:
        self.roles.names.update(estimand.variables)
        self.add([estimand.stated_truth, *([part.where, part.derived] for part in estimand.parts)])
        for expression in estimand.by:
            self._add_expression(expression, may_give_text=True)
            self.roles.identifiers.update(expression.variables if expression.is_variable else [])
            self.categories.add(expression.text)
        numbers = [] if estimand.python else estimand.arguments
        if isinstance(estimand, Coefficient):
            self._add_formula(estimand.predictors)
            numbers = estimand.arguments[:1]
        self.roles.numbers.update(name for name in numbers if name not in estimand.derived)


def _expressions(given: Expression | VariableBlock) -> Iterator[Expression]:
    return iter([given] if isinstance(given, Expression) else filter(None, [given.each]))


def uses_of(procedures: list[Procedure], scope: Mapping[str, Expression]) -> Uses:
    return Uses().add(procedures).add(scope).add(list(scope), "variables")


def uses_of_setting(spec: Simulation, procedures: list[Procedure]) -> Uses:
    """Of the variables of a simulated population, whether they are read or generated."""
    uses = uses_of(procedures, spec.scope).add([spec.sample, spec.response, spec.response_patterns, spec.derived])
    return uses.add(list(spec.response), "variables").without(drawn_variables(spec.response))


def uses_of_file(spec: Simulation, procedures: list[Procedure]) -> Uses:
    return (
        uses_of_setting(spec, procedures)
        .before(spec.population.variables)
        .add(spec.population.drop_incomplete, "variables")
    )
