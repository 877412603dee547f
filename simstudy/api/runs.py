"""Making and opening runs."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.api.result import Result
from simstudy.api.summarising import read_estimates, summarise_table
from simstudy.cluster.options import Cluster
from simstudy.errors import InputError, Interrupted, Terminated
from simstudy.files.reading import Reading
from simstudy.plugins.r.session import keeping_r
from simstudy.runner.external import EstimateColumns
from simstudy.runner.plan import make_plan
from simstudy.runner.precision import Precision
from simstudy.runner.run import run_plan
from simstudy.runner.trial import conformance_problems
from simstudy.store.folder import Store
from simstudy.study.load import Source, plain

log = logging.getLogger("simstudy")


def run(
    study: Source,
    *,
    out: str | Path | None = None,
    replicates: int | None = None,
    populations: int | None = None,
    seed: int | None = None,
    set: Mapping[str, Any] | None = None,
    until_mcse: Mapping[str, float] | None = None,
    max_replicates: int = 1_000_000,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    slurm: int | None = None,
    wait: float = 30,
    progress: bool = False,
) -> Result:
    """Run, resume or extend a study, given by its path, its bundled name or a dict, and store it in `out`.

    `set` gives factors other values; a list sweeps one. `until_mcse`, such as {"rb": 0.05}, adds replicates
    until every cell of a measure is that precise. The work goes to an embedded cluster on `workers` cores,
    to a scheduler by its address or its file, to your Dask `client`, which is left open, or to `slurm` jobs.
    The run gives up when there has been no worker for `wait` seconds, unless such a job is in the queue.
    """
    cluster = Cluster(workers, plain(scheduler), client, wait, slurm)
    plan = make_plan(study, set, replicates=replicates, populations=populations, seed=seed)
    precision = Precision(plain(until_mcse), max_replicates, plan) if until_mcse else None
    name = f"{plan.study.name}-{plan.digest[:10]}" if isinstance(study, Mapping) else plan.study.name
    folder = Path("runs", name) if out is None else Path(out)
    store = Store(folder)
    try:
        run_plan(plan, store, cluster, precision=precision, progress=progress)
    except (Interrupted, Terminated):
        log.warning("Stopped. Finished work is kept in %s; run the same command again to resume.", folder)
        raise
    return Result(store.folder)


def load(folder: str | Path) -> Result:
    """Open a stored run, finished or not."""
    return Result(folder)


def summarise(
    data: str | Path | pd.DataFrame,
    *,
    estimate: str,
    truth: float | str,
    se: str | None = None,
    method: str | None = None,
    by: str | Sequence[str] = (),
    replicate: str | None = None,
    df: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    level: float = 0.95,
    null: float | str = 0.0,
    out: str | Path | None = None,
) -> Result:
    """The measures of estimates that were simulated elsewhere. `truth` is a number or, like the rest, a column.

    So is `null`, the value that power is against. `lower` and `upper` are stored limits. Without `out`, the result's
    folder is a temporary one that goes with it.
    """
    columns = EstimateColumns(
        estimate, truth, se, method, [by] if isinstance(by, str) else by, replicate, df, level, lower, upper, null
    )
    if isinstance(data, pd.DataFrame):
        return summarise_table(data, columns, "Estimates", out)
    table = read_estimates(Path(data), Reading(given_as="flag"), columns)
    return summarise_table(table, columns, Path(data).name, out)


@keeping_r()
def conform(study: Source, *, set: Mapping[str, Any] | None = None) -> None:
    """Try a study's plug-ins on a few of its samples, and raise InputError if one breaks its contract."""
    plan = make_plan(study, set)
    if not plan.study.plugins:
        raise InputError("this study has no plug-ins", place=plan.study.place)
    problems = list(dict.fromkeys(conformance_problems(plan)))
    if problems:
        raise InputError("\n  ".join(["a plug-in does not conform:", *problems]), place=plan.study.place)
