"""Finding the replicates at which a plug-in ends its process, and computing all the others."""

from contextlib import suppress

import numpy as np

from simstudy.engine.job import Job
from simstudy.engine.layout import Layout, Task
from simstudy.engine.results import Results
from simstudy.errors import RunError
from simstudy.plugins.isolation import ChildProcess, Died

MAX_CRASHES = 4  # in one task
CRASHED = "a plug-in ended its process at replicate"


def compute_isolated(child: ChildProcess, job: Job, task: Task, needed: np.ndarray) -> Results:
    """`child` holds a copy of the job. If the whole task ends it, each procedure is tried on each replicate alone."""
    with suppress(Died):
        return child.compute(task, needed)
    layout = job.layouts[task.group]
    procedures = job.groups[task.group].procedures
    suspects = needed & np.array([[procedure.python] for procedure in procedures])
    try:
        results = child.compute(task, needed & ~suspects)
    except Died:
        raise RunError(f"workers keep dying on replicates {task.start + 1} to {task.stop}") from None
    for number, r in np.argwhere(suspects):
        if job.stopped:
            raise RunError("the run was stopped")
        alone = np.zeros(needed.shape, bool)
        alone[number, r] = True
        try:
            results.absorb(_with_one_retry(child, task, alone), layout.procedures[number], np.array([r]), np.array([r]))
        except Died:
            reason = f"{CRASHED} {task.start + r + 1}"
            results.values[:, layout.rows[number], r] = np.nan
            results.failures[layout.rows[number], r] = results.reasons.code(reason)
            refuse_many_crashes(results, layout)
    return results


def _with_one_retry(child: ChildProcess, task: Task, needed: np.ndarray) -> Results:
    """One death may come from outside, as when memory is short, so only a second is the plug-in's."""
    with suppress(Died):
        return child.compute(task, needed)
    return child.compute(task, needed)


def refuse_many_crashes(results: Results, layout: Layout) -> None:
    """Each costs seconds, so a plug-in that keeps crashing ends the run."""
    codes = [code for code, reason in enumerate(results.reasons) if reason.startswith(CRASHED)]
    crashed = np.isin(results.failures[[rows[0] for rows in layout.rows]], codes) if codes else np.zeros(0)
    if crashed.sum() > MAX_CRASHES:
        number, r = np.argwhere(crashed)[-1]
        row = layout.rows[number][0]
        reason = results.reasons[results.failures[row, r]]
        raise RunError(f"{layout.cells[row].method}: {reason}, and at {MAX_CRASHES} just before")
