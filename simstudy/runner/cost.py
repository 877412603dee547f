"""What a run will take, from a short trial in this process."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from numpy.random import Generator

from simstudy.cluster.cores import usable_cores
from simstudy.engine.effort import guessed_seconds, jackknife_sets
from simstudy.engine.group import Group
from simstudy.engine.job import Job
from simstudy.engine.layout import Layout, Task
from simstudy.engine.population import POPULATION_PLACES
from simstudy.engine.results import Results
from simstudy.errors import counted
from simstudy.kernels.compile import compiler_clock
from simstudy.plugins.r.session import keeping_r
from simstudy.runner.plan import Plan
from simstudy.runner.progress import duration
from simstudy.runner.tasks import finish
from simstudy.store.parquet import encode_results
from simstudy.survey.replicate_weights import WeightSets, jackknife_factors
from simstudy.survey.stages import Draw
from simstudy.variance.cautions.doubt import SIMULATED_REPLICATES, WEIGHED_REPLICATES
from simstudy.variance.estimators.auto import Auto
from simstudy.variance.estimators.base import VarianceEstimator
from simstudy.variance.estimators.bootstrap import Bootstrap
from simstudy.variance.estimators.jackknife import Jackknife
from simstudy.variance.resampling.copying import ByWholeUnits

TRIED_GROUPS = 8
TRIAL_SECONDS = 0.2  # for each kind of replicate
REPLICATE_SECONDS = 1.0  # beyond which resampling is tried with fewer sets
FEWEST_SETS = 8
# The start of Dask and the tables, and the handling of one file, as multiples of the time that the imports take.
START_UP = 0.5
EACH_FILE = 0.002


@dataclass
class Cost:
    cpu_seconds: float
    peak_bytes: int  # of the command with one worker
    disk_bytes: int
    worker_seconds: float  # which also counts a plug-in's waiting
    worker_bytes: int  # of each further worker

    def text(self) -> str:
        cores = usable_cores()
        here = f"about {duration(self.worker_seconds / cores)} on this machine's {counted(cores, 'core')}"
        further = f"{_size(self.worker_bytes)} for each further one"
        return "\n".join(
            [
                f"CPU time  {duration(self.cpu_seconds)}, which is {here}",
                f"Memory    {_size(self.peak_bytes)} with one worker, and {further}",
                f"Disk      {_size(self.disk_bytes)}",
            ]
        )


def _size(count: float) -> str:
    for unit, size in [("TB", 1e12), ("GB", 1e9), ("MB", 1e6)]:
        if count >= size:
            return f"{count / size:,.{1 if count < 10 * size else 0}f} {unit}"
    return f"{count / 1e3:.0f} kB"


def _clocks() -> np.ndarray:
    """CPU seconds, with R's; and elapsed seconds. Neither counts compiling."""
    children = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True))
    return np.array(
        [time.process_time() + children - compiler_clock.cpu_seconds, time.perf_counter() - compiler_clock.seconds]
    )


class _Trial(NamedTuple):
    seconds: np.ndarray  # as `_clocks` has them, of all the group's replicates
    disk_bytes: float
    loading_seconds: np.ndarray  # that a plug-in's first call takes beyond the others


@keeping_r()
def cost_of(load: Callable[[], Plan]) -> Cost:
    imports = _clocks()[0]
    plan = load()
    loaded_bytes = _peak_bytes()
    header, loading = plan.study.header, _clocks()[0] - imports
    layouts = plan.layouts(header.replicates * header.populations)
    files = header.populations * sum(
        math.ceil(count / layout.task_size)
        for layout in layouts
        for count in (header.replicates, header.reference_replicates)
    )
    # The groups are put in order of their guessed time, and each stretch of them is represented by its middle one.
    guesses = np.array([guessed_seconds(group) for group in plan.groups])
    cells = np.array([len(group.cells) for group in plan.groups])
    processes = 2 if plan.python else 1  # Only plug-ins need a second.
    seconds, disk = np.full(2, loading + imports * (processes + START_UP + EACH_FILE * files)), 0.0
    plug_in_loading = np.zeros(2)
    for stretch in np.array_split(np.argsort(guesses, kind="stable"), min(len(guesses), TRIED_GROUPS)):
        tried = stretch[len(stretch) // 2]
        trial = _try(plan, plan.groups[tried], layouts[tried])
        # A process loads a plug-in's libraries once, however many groups call it.
        plug_in_loading = np.maximum(plug_in_loading, trial.loading_seconds)
        seconds += trial.seconds * guesses[stretch].sum() / guesses[tried]
        disk += trial.disk_bytes * cells[stretch].sum() / cells[tried]
    seconds += plug_in_loading
    summary_bytes = 1500 * cells.sum() + len(repr(plan.study.data))
    worker_bytes = _peak_bytes() + sum(child.memory_info().rss for child in psutil.Process().children(recursive=True))
    return Cost(
        cpu_seconds=float(seconds[0]),
        peak_bytes=worker_bytes + (processes - 1) * loaded_bytes,
        disk_bytes=int(disk + summary_bytes),
        worker_seconds=float(seconds[1 if plan.python else 0]),
        worker_bytes=worker_bytes,
    )


def _peak_bytes() -> int:
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    with suppress(OSError, IndexError):  # On Linux `getrusage` starts from the size of the launching program.
        return 1024 * int(Path("/proc/self/status").read_bytes().partition(b"VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _try(plan: Plan, group: Group, layout: Layout) -> _Trial:
    header = plan.study.header
    shorter = _with_fewer_sets(group)
    job = Job([shorter], [layout], plan.frames)
    start = _clocks()
    job.population(Task(0, 1, 0, 1))
    seconds = (_clocks() - start) * header.populations
    # This also loads whatever the first replicate needs, which happens once.
    counts, start = {False: header.replicates, True: header.reference_replicates}, _clocks()
    disk = header.populations * sum(_file_bytes(job, count, reference) for reference, count in counts.items() if count)
    of_first = _clocks() - start
    scale = guessed_seconds(group) / guessed_seconds(shorter)
    # The first replicates of the first populations also weigh the evidence for cautions.
    first_places = POPULATION_PLACES * np.arange(header.populations)
    limits = [0, SIMULATED_REPLICATES, WEIGHED_REPLICATES, math.inf]
    within = [np.clip(limit - first_places, 0, header.replicates).sum() for limit in limits]
    for low, count in zip(limits, np.diff(within), strict=False):
        if count:
            seconds += count * _seconds_each(job, header.replicates, int(low), False) * scale
    if header.reference_replicates:
        seconds += (
            header.populations * header.reference_replicates * _seconds_each(job, header.reference_replicates, 0, True)
        )
    of_each = seconds / (header.populations * header.replicates)
    return _Trial(seconds, disk, np.maximum(of_first - of_each, 0) * group.python)


class _FirstUnits(Jackknife):
    """The delete-one jackknife, cut short after `groups` units."""

    def weight_sets(self, draw: Draw, rng: Generator) -> Iterator[WeightSets]:
        count = 0
        for batch in jackknife_factors(draw, None, rng):
            yield batch
            if (count := count + len(batch.factors)) >= (self.groups or 0):
                return


def _with_fewer_sets(group: Group) -> Group:
    """Resampling takes time in proportion to its sets of weights, so a very long one need not be run whole."""
    share = REPLICATE_SECONDS / guessed_seconds(group)
    if share > 0.5:
        return group

    def shortened(estimator: VarianceEstimator) -> VarianceEstimator:
        if isinstance(estimator, Jackknife):
            sets = max(int(share * jackknife_sets(estimator, group.setting)), FEWEST_SETS)
            return (type(estimator) if estimator.groups else _FirstUnits).model_construct(
                **estimator.as_dict() | {"groups": sets}
            )
        if isinstance(estimator, Auto | Bootstrap | ByWholeUnits):
            return estimator.changed(replicates=max(int(share * estimator.replicates), FEWEST_SETS))
        return estimator

    procedures = [
        replace(one, variances={label: shortened(estimator) for label, estimator in one.variances.items()})
        for one in group.procedures
    ]
    return replace(group, procedures=procedures)


def _seconds_each(job: Job, replicates: int, first: int, reference: bool) -> np.ndarray:
    """Of the replicates from about the `first` on, with their storing."""
    group, layout = job.groups[0], job.layouts[0]
    block = group.setting.block_size
    size = min(block, replicates)
    start = math.ceil(first / block) * block if first >= WEIGHED_REPLICATES else first - first % block
    task = Task(0, 1, start, start + size, reference)

    def timed(task: Task, wanted: slice) -> np.ndarray:
        needed = np.zeros((len(layout.procedures), task.size), bool)
        needed[:, wanted] = True
        before = _clocks()
        finish(job.compute(task, needed), layout, task)
        return _clocks() - before

    if not group.skips_unwanted(reference):
        seconds = timed(task, slice(None))
        blocks = min(int(TRIAL_SECONDS / seconds[1]), min(layout.task_size, replicates) // block)
        if blocks > 1 and (reference or first >= WEIGHED_REPLICATES):
            return timed(task._replace(stop=start + blocks * block), slice(None)) / (blocks * block)
        return seconds / size
    offset = min(max(first - start, 0), size - 1)
    of_one = timed(task, slice(offset, offset + 1))
    room = min(size, SIMULATED_REPLICATES) if first == 0 and not reference else size - offset
    count = min(max(int(4 * TRIAL_SECONDS / of_one[1]), 3), room)
    if count == 1:
        return of_one
    # The first pays for what the whole block shares.
    each = np.maximum(timed(task, slice(offset, offset + count)) - of_one, 0) / (count - 1)
    return each + np.maximum(of_one - each, 0) / size


def _file_bytes(job: Job, replicates: int, reference: bool) -> float:
    """Of one population. The files are not compressed, so numbers of any value take as much room as the real ones."""
    layout = job.layouts[0]
    task = Task(0, 1, 0, 1, reference)
    real = job.compute(task, np.ones((len(layout.procedures), 1), bool))

    def of_file(size: int) -> int:
        noise = np.random.default_rng(0).random((*real.values.shape[:2], size))
        varies = np.array([1, 1, 1, 1, 0])[:, None, None]  # The truth seldom does.
        facts = {key: np.repeat(series, size) for key, series in real.facts.items()}
        results = Results(
            real.values + varies * noise, np.repeat(real.failures, size, 1), real.rows, real.reasons, facts
        )
        return len(encode_results(results, layout, task._replace(stop=size)))

    size = min(layout.task_size, replicates)
    return of_file(size) * replicates / size
