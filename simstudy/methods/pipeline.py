"""A method as a list of steps, and the task that each has for given estimands."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from simstudy.errors import InputError
from simstudy.language.identity import identity
from simstudy.language.options import at
from simstudy.methods.abilities import CorrectsEstimates, HasExpectation
from simstudy.methods.answering import Answering
from simstudy.methods.base import Step, Task
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.imputation.chained import Chained
from simstudy.methods.models.options import OnVariables
from simstudy.methods.open_step import OpenStep
from simstudy.methods.properties import Noise, Properties, in_a_row
from simstudy.methods.weighting.base import Weighter
from simstudy.methods.written.line import Line
from simstudy.methods.written.lines import Lines, check_lines
from simstudy.methods.written.operations import WEIGHT
from simstudy.methods.written.rehearsal import Rehearsal
from simstudy.survey.estimands import Estimand
from simstudy.survey.gaps import Gaps
from simstudy.survey.population import Population
from simstudy.survey.scope import population_within, scope_key


@dataclass(frozen=True, eq=False)
class Pipeline:
    """`impute = "x"` is the pipeline of one step."""

    steps: tuple[Step, ...]
    items: dict[int, list[str]] = field(default_factory=dict)  # where the study lists them, by the step's number
    entries: tuple[int, ...] = ()  # each step's place in the study's list, where lines have been joined
    scope: frozenset[str] | None = None  # of its estimands, where it starts from all the units

    def settings(self) -> Any:
        if len(self.steps) == 1 and not self.items:
            return self.steps[0].settings()
        return {"pipeline": self.steps, "items": self.items}

    @cached_property
    def key(self) -> str:
        exported = [sorted(step.exported) for step in self.steps if isinstance(step, Lines)]
        return identity([self, sorted(self.scope or ()), exported] if self.scope or exported else self)

    @cached_property
    def properties(self) -> Properties:
        return in_a_row([step.properties for step in self.steps])

    @cached_property
    def corrections(self) -> list[CorrectsEstimates]:
        return [step for step in self.steps if isinstance(step, CorrectsEstimates)]

    def place(self, number: int) -> str:
        """How an error names a step."""
        if isinstance(self.steps[number - 1], Lines):
            return "pipeline"
        return f"pipeline[{self.entry(number)}]" if len(self.steps) > 1 else ""

    def entry(self, number: int) -> int:
        return self.entries[number - 1] if self.entries else number

    @cached_property
    def own_estimates(self) -> set[str]:
        """The names of the variables that hold them."""
        if isinstance(self.steps[0], Answering):
            return set(self.steps[0].writes)
        return {line.name for step in self.steps if isinstance(step, Lines) for line in step.estimates}

    def changing(self, change: Callable[[Step], Step]) -> "Pipeline":
        """The pipeline itself, if no step changes."""
        steps = tuple(map(change, self.steps))
        return (
            self if all(new is old for new, old in zip(steps, self.steps, strict=True)) else replace(self, steps=steps)
        )

    def for_estimands(self, estimands: Collection[Estimand]) -> "Pipeline":
        """With the defaults that depend on them."""
        targets = [estimand.target for estimand in estimands]
        plain = self.changing(lambda step: step.for_estimands(targets) if isinstance(step, OnVariables) else step)
        of_estimands = frozenset(name for estimand in estimands for name in estimand.variables)
        steps = [
            step.changed(of_estimands=of_estimands, read_later=frozenset(plain._read_after(number, responses=True)))
            if isinstance(step, Lines)
            else step
            for number, step in enumerate(plain.steps, 1)
        ]
        return replace(plain, steps=tuple(steps))

    @cached_property
    def expected(self) -> "Pipeline":
        """Without the noise that its steps can leave out."""
        return self.changing(lambda step: step.expected() if isinstance(step, HasExpectation) else step)

    def within(self, population: Population, scope: frozenset[str], estimands: Collection[Estimand]) -> "Pipeline":
        """For estimands that have this scope."""
        on_all_units = bool(scope) and any(map(self._on_all_units, range(1, len(self.steps) + 1)))
        inside = population_within(population, scope)
        pipeline = self.changing(lambda step: step.within(inside) if isinstance(step, Chained) else step)
        own = {name for estimand in estimands for name in estimand.variables}
        pipeline = pipeline.changing(lambda step: step.for_estimates(own) if isinstance(step, Lines) else step)
        return replace(pipeline, scope=scope) if on_all_units else pipeline

    def _follows_estimand(self, number: int) -> bool:
        """Whether a weighting step keeps the units that have the estimand's variables, as it does by default."""
        step, later = self.steps[number - 1], self.steps[number:]
        assert isinstance(step, Weighter)
        if step.response or any(
            isinstance(other, Imputer) or isinstance(other, Lines) and other.treats_nonresponse for other in later
        ):
            return False
        return step.treats_nonresponse or not any(isinstance(other, Weighter) and not other.response for other in later)

    def _on_all_units(self, number: int) -> bool:
        step = self.steps[number - 1]
        return isinstance(step, Weighter) and (step.needs_all_units or not self._follows_estimand(number))

    def tasks(self, population: Population, variables: Sequence[str], own: Sequence[str]) -> list[Task]:
        """For estimands of these `variables`, and among them for one that has its `own`.

        The tasks of two estimands differ only after the last imputation.
        """
        key = ("tasks", self.key, tuple(variables), tuple(own))
        return population.shared(key, lambda: list(self._plan(population, variables, own)))

    def _plan(self, population: Population, variables: Sequence[str], own: Sequence[str]) -> Iterator[Task]:
        gaps = Gaps(tuple(population.items))
        imputed: list[str] = []
        for number, step in enumerate(self.steps, 1):
            with at(self.place(number)):
                if isinstance(step, Imputer) and not isinstance(step, OpenStep):
                    for scope, items in self._by_scope(
                        number, self._to_fill(number, gaps, variables, population), population
                    ):
                        # A chain fills all its variables, whichever are needed.
                        filled = [*items, *(step.variables if isinstance(step, Chained) and items else [])]
                        reads_all = step.properties.noise is Noise.UNKNOWN and step.own_items is None
                        fed = [
                            name for name in dict.fromkeys(imputed) if name in [*step.covariates, *items] or reads_all
                        ]
                        yield Task(step, number, gaps, gaps.filling(filled), tuple(items), tuple(fed), scope)
                        imputed += [name for name in dict.fromkeys(filled) if name in gaps.items]
                        gaps = gaps.filling(filled)
                    continue
                if isinstance(step, Lines):
                    task = self._task_of_lines(number, gaps, imputed, population)
                    imputed += step.writes
                elif isinstance(step, OpenStep):
                    task = self._open_task(number, gaps, variables, imputed, population)
                    imputed += [*task.items, *step.declared]
                elif isinstance(step, Weighter):
                    task = self._weighting_task(number, gaps, own, imputed, population)
                else:
                    lost = tuple(name for name in [*variables, *self._read_after(number)] if name in gaps.items)
                    task = Task(step, number, gaps, gaps.filling(gaps.items), lost, ())
                yield task
                gaps = task.left

    def _weighting_task(
        self, number: int, gaps: Gaps, own: Sequence[str], imputed: list[str], population: Population
    ) -> Task:
        step = self.steps[number - 1]
        assert isinstance(step, Weighter)
        needed = dict.fromkeys([*(own if self._follows_estimand(number) else []), *step.also_requires])
        items = tuple(name for name in needed if name in gaps.items)
        read = [*step.covariates, *(step.response.variables if step.response else [])]
        fed = tuple(name for name in imputed if name in read and name not in step.also_requires)
        if step.response:
            with at("response"):
                gaps.check_condition(population, step.response)
        scope = None if self._on_all_units(number) else self.scope
        return Task(step, number, gaps, gaps.keeping(population, step.response, items), items, fed, scope)

    def _task_of_lines(self, number: int, gaps: Gaps, imputed: list[str], population: Population) -> Task:
        step = self.steps[number - 1]
        assert isinstance(step, Lines)
        rehearsal = Rehearsal(population if self.scope is None else population_within(population, self.scope), gaps)
        if population.size:  # Or else the data are not known yet.
            rehearsal.run(step.all_lines)
        read = [*step.covariates, *(name for line in step.all_lines for name in line.observed)]
        items = tuple(name for name in dict.fromkeys(read) if name in gaps.items)
        fed = tuple(name for name in dict.fromkeys(imputed) if name in step.covariates)
        return Task(step, number, gaps, rehearsal.gaps_left() if population.size else gaps, items, fed, self.scope)

    def _open_task(
        self, number: int, gaps: Gaps, variables: Sequence[str], imputed: list[str], population: Population
    ) -> Task:
        """One that says what it adds for later steps fills only the items that it lists."""
        step = self.steps[number - 1]
        assert isinstance(step, OpenStep)
        prepares = step.adds is not None and number < len(self.steps) and number not in self.items
        to_fill = [] if prepares else self._to_fill(number, gaps, variables, population)
        (scope, items), *others = self._by_scope(number, to_fill, population)
        if others:
            raise InputError("its items apply to different units", "Give those of each scope to a step, as items.")
        for later in filter(self._on_all_units, range(number + 1, len(self.steps) + 1) if scope else []):
            for name in set(step.declared).intersection(self.steps[later - 1].covariates):
                raise InputError(f'"{name}" is added within a scope, and a later step needs it for all units')
        needed = [*variables, *self._read_after(number, responses=True)]
        leaves = tuple(name for name in gaps.items if name in needed and name not in items)
        fed = tuple(dict.fromkeys(imputed))
        return Task(step, number, gaps, step.gaps_left(gaps, items), tuple(items), fed, scope, leaves)

    def _read_after(self, number: int, responses: bool = False) -> list[str]:
        later = self.steps[number:]
        conditions = [step.response for step in later if responses and isinstance(step, Weighter) and step.response]
        return [
            *(name for step in later for name in step.covariates),
            *(name for own in conditions for name in own.variables),
        ]

    def _named_by(self, number: int) -> Collection[str] | None:
        step = self.steps[number - 1]
        return self.items.get(number, step.own_items if isinstance(step, Imputer) else [])

    def _to_fill(self, number: int, gaps: Gaps, variables: Sequence[str], population: Population) -> list[str]:
        """The items that a step names; or else what is needed later, and is not named by a later step."""
        needed = [name for name in dict.fromkeys([*variables, *self._read_after(number)]) if name in gaps.items]
        named = self._named_by(number)
        if len(self.steps) == 1 and not self.items:
            return needed
        if named is None:
            later = {name for other in range(number + 1, len(self.steps) + 1) for name in self._named_by(other) or []}
            return [name for name in needed if name not in later]
        others = [name for name in named if name in gaps.items and population.applies_to_all(name)]
        return list(dict.fromkeys([*(name for name in needed if name in named), *others]))

    def _by_scope(
        self, number: int, items: list[str], population: Population
    ) -> Iterable[tuple[frozenset[str] | None, list[str]]]:
        """Where the pipeline starts from all the units, each item is imputed within its own scope."""
        if self.scope is None or not items:
            return [(self.scope, items)]
        grouped = defaultdict(list)
        for item in items:
            grouped[scope_key(population, [item]) or None].append(item)
        return grouped.items()

    def check(self, population: Population, sample_size: int, estimands: Collection[Estimand]) -> None:
        """Refuse, before any work, what has no meaning in the population that it starts from."""
        variables = list(dict.fromkeys(name for estimand in estimands for name in estimand.variables))
        checked = set()
        for estimand in estimands:
            tasks = self.tasks(population, variables, estimand.variables)
            of_domains = {name for own in estimand.domains for name in own.variables} - set(estimand.domain_items)
            for task in tasks:
                with at(self.place(task.number)):
                    if isinstance(task.step, Imputer):
                        self._check_estimand(task, estimand, population)
                    for name in of_domains.intersection(task.step.writes):
                        problem = f'"{name}" is complete and decides a domain, so a step cannot change it'
                        raise InputError(problem, "Choose another name.")
                    if (task.number, task.gaps.items, task.items) not in checked:
                        inside = population if task.scope is None else population_within(population, task.scope)
                        task.step.check_task(task, task.gaps.seen_in(inside), sample_size)
                checked.add((task.number, task.gaps.items, task.items))
            for name in (name for name in estimand.variables if name in tasks[-1].left.items):
                hint = 'Add a step that imputes it, or a last one that weights for it, such as { step = "none" }.'
                raise InputError(f'after the last step, "{name}" is still missing for units that have a weight', hint)

    def check_after(self, line: Line, population: Population, variables: Sequence[str]) -> bool:
        """Of a line that follows the last step. Returns whether it gives one number a sample."""
        gaps = self.tasks(population, variables, variables)[-1].left
        inside = population if self.scope is None else population_within(population, self.scope)
        Rehearsal(inside, gaps).run([line])
        check_lines([line], inside, gaps.added, gaps.causes.keys())
        return line.is_number(self._numbers)

    @cached_property
    def _numbers(self) -> set[str]:
        """The variables that have one value a sample after the last step."""
        numbers: set[str] = set()
        for line in (line for step in self.steps if isinstance(step, Lines) for line in step.lines):
            numbers = numbers | {line.name} if line.is_number(numbers) else numbers - {line.name}
        return numbers - {WEIGHT}

    def _check_estimand(self, task: Task, estimand: Estimand, population: Population) -> None:
        assert isinstance(task.step, Imputer)
        for name in self.items.get(task.number, []):
            with at("items"):
                if population.applies_to_all(name):
                    population.column(name)
        if (
            len(self.steps) == 1
            or isinstance(task.step, CorrectsEstimates)
            or set(task.items) & set(estimand.variables)
        ):
            task.step.check_estimand(estimand)
        if task.step.properties.bias_adjusted and set(task.items) & set(estimand.domain_items):
            raise InputError("an adjusted value cannot decide a domain", place="bias_adjusted")

    def __post_init__(self) -> None:
        several = {step.properties.completions for step in self.steps} - {1}
        if len(several) > 1:
            raise InputError("its steps differ in their numbers of imputations", "Make them equal, or 1.", "pipeline")
        for line in (line for step in self.steps if isinstance(step, Lines) for line in step.estimates):
            if not line.is_number(self._numbers):
                raise InputError(
                    f'"{line.text}" must give one number a sample', "Put it inside total() or mean().", "estimates"
                )
        for number, step in enumerate(self.steps[1:], 2):
            if not step.properties.meets_nonresponse:
                raise InputError('"full" can only be the first step', place=self.place(number))
