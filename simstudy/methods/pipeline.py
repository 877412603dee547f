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
from simstudy.methods.base import Step, Task
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.imputation.chained import Chained
from simstudy.methods.models.options import OnVariables
from simstudy.methods.properties import Noise, Properties, in_a_row
from simstudy.methods.weighting.base import Weighter
from simstudy.survey.estimands import Estimand
from simstudy.survey.gaps import Gaps
from simstudy.survey.population import Population
from simstudy.survey.scope import population_within, scope_key


@dataclass(frozen=True, eq=False)
class Pipeline:
    """`impute = "x"` is the pipeline of one step."""

    steps: tuple[Step, ...]
    items: dict[int, list[str]] = field(default_factory=dict)  # where the study lists them, by the step's number
    scope: frozenset[str] | None = None  # of its estimands, where it starts from all the units

    def settings(self) -> Any:
        if len(self.steps) == 1 and not self.items:
            return self.steps[0].settings()
        return {"pipeline": self.steps, "items": self.items}

    @cached_property
    def key(self) -> str:
        return identity([self, sorted(self.scope)] if self.scope else self)

    @cached_property
    def properties(self) -> Properties:
        return in_a_row([step.properties for step in self.steps])

    @cached_property
    def corrections(self) -> list[CorrectsEstimates]:
        return [step for step in self.steps if isinstance(step, CorrectsEstimates)]

    def place(self, number: int) -> str:
        """How an error names a step."""
        return f"pipeline[{number}]" if len(self.steps) > 1 else ""

    def changing(self, change: Callable[[Step], Step]) -> "Pipeline":
        """The pipeline itself, if no step changes."""
        steps = tuple(map(change, self.steps))
        return (
            self if all(new is old for new, old in zip(steps, self.steps, strict=True)) else replace(self, steps=steps)
        )

    def for_estimands(self, estimands: Collection[Estimand]) -> "Pipeline":
        """With the defaults that depend on them."""
        return self.changing(lambda step: step.for_estimands(estimands) if isinstance(step, OnVariables) else step)

    @cached_property
    def expected(self) -> "Pipeline":
        """Without the noise that its steps can leave out."""
        return self.changing(lambda step: step.expected() if isinstance(step, HasExpectation) else step)

    def within(self, population: Population, scope: frozenset[str]) -> "Pipeline":
        """For estimands that have this scope."""
        on_all_units = bool(scope) and any(map(self._on_all_units, range(1, len(self.steps) + 1)))
        inside = population_within(population, scope)
        pipeline = self.changing(lambda step: step.within(inside) if isinstance(step, Chained) else step)
        return replace(pipeline, scope=scope) if on_all_units else pipeline

    def _follows_estimand(self, number: int) -> bool:
        """Whether a weighting step keeps the units that have the estimand's variables, as it does by default."""
        step, later = self.steps[number - 1], self.steps[number:]
        assert isinstance(step, Weighter)
        if step.response or any(isinstance(other, Imputer) for other in later):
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
                if isinstance(step, Imputer):
                    for scope, items in self._by_scope(
                        number, self._to_fill(number, gaps, variables, population), population
                    ):
                        # A chain fills all its variables, whichever are needed.
                        filled = [*items, *(step.variables if isinstance(step, Chained) and items else [])]
                        fed = [
                            name
                            for name in imputed
                            if name in step.covariates
                            or step.properties.noise is Noise.UNKNOWN
                            and step.own_items is None
                        ]
                        yield Task(step, number, gaps, gaps.filling(filled), tuple(items), tuple(fed), scope)
                        imputed += [name for name in dict.fromkeys(filled) if name in gaps.items]
                        gaps = gaps.filling(filled)
                    continue
                task = (
                    self._weighting_task(number, gaps, own, imputed, population) if isinstance(step, Weighter) else None
                )
                if task is None:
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

    def _read_after(self, number: int) -> list[str]:
        return [name for step in self.steps[number:] for name in step.covariates]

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
            for task in tasks:
                with at(self.place(task.number)):
                    if isinstance(task.step, Imputer):
                        self._check_estimand(task, estimand, population)
                    if (task.number, task.gaps.items, task.items) not in checked:
                        inside = population if task.scope is None else population_within(population, task.scope)
                        task.step.check_task(task, task.gaps.seen_in(inside), sample_size)
                checked.add((task.number, task.gaps.items, task.items))
            for name in (name for name in estimand.variables if name in tasks[-1].left.items):
                hint = 'Add a step that imputes it, or a last one that weights for it, such as { step = "none" }.'
                raise InputError(f'after the last step, "{name}" is still missing for units that have a weight', hint)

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
        for number, step in enumerate(self.steps[1:], 2):
            if not step.properties.meets_nonresponse:
                raise InputError('"full" can only be the first step', place=self.place(number))
