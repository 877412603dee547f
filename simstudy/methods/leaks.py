"""Where an estimate draws on a missing value, through a variable that was computed from it before nonresponse."""

from collections.abc import Collection, Iterable

import numpy as np

from simstudy.methods.base import State, Task
from simstudy.methods.completed import Completed
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.models.options import FormulaModel
from simstudy.methods.weighting.base import Weighter
from simstudy.methods.written.lines import Lines
from simstudy.survey.estimands import Estimand


def units_that_leak(completed: Completed, estimand: Estimand) -> np.ndarray:
    """Those that lack an item, and whose variable made from it reaches a step or the estimand itself."""
    sample = completed.start.sample
    units, made_from = np.zeros(sample.weights.shape, bool), sample.reference.made_from

    def lacking(names: Iterable[str], state: State) -> np.ndarray:
        as_made = (name for name in names if name not in state.written)
        return ~sample.observed([item for name in as_made for item in made_from.get(name, ())])

    last, imputed = completed.state(estimand), completed.situation(estimand).imputed
    for state in last.history():
        units |= state.reached.present & lacking(_modelled_on(state.task, imputed), state.before)
    return units | completed.sample.present & completed.kept(estimand) & lacking(estimand.needs, last)


def _modelled_on(task: Task, imputed: Collection[str]) -> list[str]:
    """The variables that a step reads for an estimate that depends on these imputed ones."""
    step = task.step
    if isinstance(step, Lines):
        return step.changed(lines=step.deciding, estimates=(), records=()).covariates
    if isinstance(step, Weighter):
        acts = step.conditions(task) or step.properties.changes_full_sample
        return [name for name in step.covariates if name not in step.also_requires] if acts else []
    if not isinstance(step, Imputer) or not (items := [item for item in task.filled if item in imputed]):
        return []
    if isinstance(step, FormulaModel):
        predictors = [name for item in items for name in step.predictors(item) or ()]
        return [*predictors, *step.changed(model={}).covariates]
    return step.covariates
