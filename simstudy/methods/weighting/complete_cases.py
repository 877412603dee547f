"""Listwise deletion."""

from simstudy.methods.base import Task
from simstudy.methods.models.options import OnVariables
from simstudy.methods.weighting.respondents import RespondentsOnly
from simstudy.survey.population import Population


class CompleteCases(OnVariables, RespondentsOnly):
    """The units that have all the `variables`, with their weights as they are. A total is not scaled up."""

    kind = "complete_cases"

    @property
    def also_requires(self) -> list[str]:
        return self.variables

    def check_task(self, task: Task, population: Population, sample_size: int) -> None:
        self.check_variables(population)
