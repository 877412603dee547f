"""The benchmark that the other methods are judged against."""

from simstudy.errors import InputError
from simstudy.methods.base import State, Step, Task
from simstudy.methods.properties import Properties
from simstudy.survey.population import Population


class Full(Step):
    """The sample before nonresponse."""

    kind = "full"

    @property
    def properties(self) -> Properties:
        return Properties(imputes=False, meets_nonresponse=False, needs_numbers=False, refits_by_sums=True)

    def check_task(self, task: Task, population: Population, sample_size: int) -> None:
        for item in task.items if population.real else []:
            raise InputError(f'"{item}" has gaps, so there is no full sample', 'Use "none", or impute.', "impute")

    def run(self, state: State, task: Task, label: str) -> State:
        """The pipeline has already started from that sample."""
        return state
