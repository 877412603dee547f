"""What a run relies on in a plug-in but cannot see by itself."""

import pickle
from collections.abc import Iterator

import numpy as np

from simstudy.engine.job import Job
from simstudy.engine.layout import Task
from simstudy.engine.plan import Plan
from simstudy.kernels.failures import Failure

REPLICATES, GROUPS = 8, 10


def problems(plan: Plan) -> Iterator[str]:
    """On the first replicates of the first settings, with the plug-ins loaded as a worker would load them."""
    layouts = [group.layout(REPLICATES) for group in plan.groups]
    first, second = (pickle.loads(pickle.dumps(Job(plan.groups, layouts, plan.frames))) for _ in range(2))
    for number, (group, layout) in enumerate(zip(plan.groups[:GROUPS], layouts, strict=False)):
        task = Task(number, 1, 0, REPLICATES)
        columns = [job.world(task).population for job in (first, second)]
        pairs = [(own.columns | {f"p({k})": p for k, p in own.response_probabilities.items()}) for own in columns]
        if unlike := [name for name in pairs[0] if pairs[0][name].tobytes() != pairs[1][name].tobytes()]:
            yield f"{', '.join(unlike)} differ from one call to the next; take random numbers from rng"
            continue
        whole, again = first.compute(task), second.compute(task)
        alone = second.compute(task._replace(start=REPLICATES - 1))
        for procedure, rows in zip(group.procedures, layout.rows, strict=True):
            values = whole.values[:, rows]
            for code in np.unique(whole.failures[rows]).tolist() if procedure.python else []:
                if code >= len(Failure) or code in (Failure.RANDOM_PLUGIN, Failure.RESAMPLE):
                    yield f"{procedure.label}: {whole.reasons[code]}"
            if not np.array_equal(values, again.values[:, rows], equal_nan=True):
                advice = "take random numbers from rng alone, and keep no state between calls"
                yield f"{procedure.label}: the same sample and generator gave another result; {advice}"
            elif not np.allclose(values[..., -1:], alone.values[:, rows], rtol=1e-12, atol=0, equal_nan=True):
                yield f"{procedure.label}: a sample's result depends on the others in its batch, or on earlier calls"
