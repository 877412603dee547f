"""Trying a study's plug-ins on its first few samples."""

import pickle
from collections.abc import Iterator

import numpy as np

from simstudy.engine.job import Job
from simstudy.engine.layout import Task
from simstudy.plugins.conformance import failure_problems, population_problem, result_problems
from simstudy.runner.plan import Plan

REPLICATES = 8
GROUPS = 10


def conformance_problems(plan: Plan) -> Iterator[str]:
    """Two copies of the job are loaded as workers would load them, and must agree."""
    pickled = pickle.dumps(Job(plan.groups, plan.layouts(), plan.frames))
    first, second = pickle.loads(pickled), pickle.loads(pickled)
    for number, group in enumerate(plan.groups[:GROUPS]):
        task = Task(number, 1, 0, REPLICATES)
        if problem := population_problem(first.population(task).population, second.population(task).population):
            yield problem
            continue
        everything = np.ones((len(group.procedures), REPLICATES), bool)
        whole = first.compute(task, everything)
        again = second.compute(task, everything)
        alone = second.compute(task._replace(start=REPLICATES - 1), everything[:, -1:])
        for procedure, rows in zip(group.procedures, first.layouts[number].rows, strict=True):
            problems = list(failure_problems(whole.failures[rows], whole.reasons)) if procedure.python else []
            problems += result_problems(whole.values[:, rows], again.values[:, rows], alone.values[:, rows])
            yield from (f"{procedure.label}: {problem}" for problem in problems)
