"""Making and opening runs."""

import logging
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.analysis.external import External
from simstudy.analysis.running import Precision, announce, execute, make_manifest
from simstudy.analysis.summary import Summary
from simstudy.api.result import Result
from simstudy.engine.conformance import problems
from simstudy.engine.plan import Plan
from simstudy.engine.store import Store
from simstudy.errors import InputError, Interrupted
from simstudy.files.tables import read_table
from simstudy.study.load import Source, load_study, plain
from simstudy.study.schema import Simulation

log = logging.getLogger("simstudy")


@dataclass
class Venue:
    """Where the work goes."""

    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    wait: float = 30
    progress: bool = False

    def __post_init__(self) -> None:
        if sum(option is not None for option in (self.workers, self.scheduler, self.client)) > 1:
            raise InputError("give only one of workers, scheduler and client")
        if self.workers is not None and not 1 <= self.workers <= 1024:
            raise InputError(f"must be from 1 to 1024, not {self.workers}", place="workers")
        if not self.wait > 0:
            raise InputError(f"must be a positive number of seconds, not {self.wait}", place="wait")

    @contextmanager
    def open(self, plans: Sequence[Plan]) -> Iterator["Venue"]:
        """The same venue with a client, which serves all these plans."""
        from simstudy.engine.cluster import connect, embedded

        if self.client is not None:
            yield self
            return
        # Plug-ins hold the GIL and may crash. The Python between kernels holds it too, which a long run feels.
        processes = any(plan.python or (plan.long and self.workers != 1) for plan in plans)
        with embedded(self.workers, processes) if self.scheduler is None else connect(self.scheduler) as client:
            yield Venue(client=client, wait=self.wait, progress=self.progress)

    def run(self, plan: Plan, store: Store, precision: Precision | None = None) -> Summary:
        replicates: int | None = plan.study.header.replicates
        with store.claim() as earlier, self.open([plan]) as venue:
            while replicates:
                manifest = make_manifest(plan, store, replicates)
                announce(earlier, manifest)
                summary = execute(plan, store, manifest, venue.client, self.wait, self.progress)
                if precision is None:
                    break
                earlier, (following, note) = None, precision.next_count(summary.frames()[0], replicates)
                if following:
                    log.info("After %s replicates: %s", f"{replicates:,}", note)
                else:
                    manifest["notes"].insert(0, note)
                    store.write_manifest(manifest, "complete")
                replicates = following
        return summary


def make_plan(study: Source, changes: Mapping[str, Any] | None = None, **counts: int | None) -> Plan:
    return Plan(load_study(plain(study), Simulation, plain(changes), **plain(counts))).check()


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
    wait: float = 30,
    progress: bool = False,
) -> Result:
    """Run, resume or extend a study, given by its path, its bundled name or a dict, and store it in `out`.

    `set` gives factors other values; a list sweeps one. `until_mcse`, such as {"rb": 0.05}, adds replicates
    until every cell of a measure is that precise. The work goes to an embedded cluster on `workers` cores,
    to the scheduler at an address, or to your Dask `client`, which is left open. The run gives up when
    there has been no worker for `wait` seconds.
    """
    venue = Venue(workers, scheduler, client, wait, progress)
    plan = make_plan(study, set, replicates=replicates, populations=populations, seed=seed)
    precision = Precision(plain(until_mcse), max_replicates, plan) if until_mcse else None
    store = Store(Path("runs", plan.study.name) if out is None else Path(out))
    try:
        venue.run(plan, store, precision)
    except Interrupted as stop:
        log.warning("Stopped. Finished work is kept in %s; run the same command again to resume.", stop.folder)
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
    level: float = 0.95,
    out: str | Path | None = None,
) -> Result:
    """The measures of estimates that were simulated elsewhere. `truth` is a number or, like the rest, a column.

    Without `out`, the result's folder is a temporary one that goes when the result does.
    """
    table, title = (data, "Estimates") if isinstance(data, pd.DataFrame) else (read_table(Path(data)), Path(data).name)
    factors = [by] if isinstance(by, str) else by
    external = External(table, estimate, truth, se, method, factors, replicate, df, level)
    with ExitStack() as undo:
        if out is None:
            undo.callback(shutil.rmtree, out := tempfile.mkdtemp(prefix="simstudy-"), ignore_errors=True)
        external.write(Store(Path(out)), title)
        result = Result(out)
        weakref.finalize(result, undo.pop_all().close)
    return result


def conform(study: Source, *, set: Mapping[str, Any] | None = None) -> None:
    """Try a study's plug-ins on a few of its samples, and raise InputError if one breaks its contract."""
    plan = make_plan(study, set)
    if not plan.study.plugins:
        raise InputError("this study has no plug-ins", place=plan.study.place)
    if found := list(dict.fromkeys(problems(plan))):
        raise InputError("\n  ".join(["a plug-in does not conform:", *found]), place=plan.study.place)
