"""The Python interface, which the command line calls too."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from simstudy._version import __version__
from simstudy.analysis.formats import export
from simstudy.analysis.result import Result
from simstudy.analysis.summary import summarise
from simstudy.engine.plan import Plan
from simstudy.engine.store import SUMMARIES, Part, Store
from simstudy.errors import InputError
from simstudy.study.load import Source, load_study
from simstudy.study.schema import Simulation

log = logging.getLogger("simstudy")


def run(
    study: Source,
    *,
    out: str | Path | None = None,
    replicates: int | None = None,
    populations: int | None = None,
    seed: int | None = None,
    set: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = False,
) -> Result:
    """Run or resume a study, given by its path, its bundled name or a dict, and store it in `out`.

    `set` gives factors other values; a list sweeps one. The work goes to an embedded cluster with
    `workers` threads, to the scheduler at an address, or to your Dask `client`, which is left open.
    """
    if sum(option is not None for option in (workers, scheduler, client)) > 1:
        raise InputError("give only one of workers, scheduler and client")
    if workers is not None and not 1 <= workers <= 1024:
        raise InputError(f"must be from 1 to 1024, not {workers}", place="workers")
    changes = {name: _plain(value) for name, value in (set or {}).items()}
    counts = {"replicates": _plain(replicates), "populations": _plain(populations), "seed": _plain(seed)}
    plan = Plan(load_study(_plain(study), Simulation, changes, **counts))
    store, manifest = Store(Path("runs", plan.study.name) if out is None else Path(out)), _manifest(plan)

    from simstudy.engine.cluster import connect, execute

    with store.claim(), ExitStack() as stack:
        client = client or stack.enter_context(connect(workers, scheduler))
        if store.begin(manifest):
            log.warning("Results of other settings are kept in %s, for when those are run again.", store.superseded)
        parts = execute(plan, store, client)
        tables = summarise(plan, _with_progress(plan, parts) if progress else parts)
        for name, table in zip(SUMMARIES, tables, strict=True):
            store.write(name, export(table, "csv").encode())
        store.write_manifest(manifest | {"complete": True})
    return Result(store.folder)


def load(folder: str | Path) -> Result:
    """Open a stored run."""
    return Result(Path(folder))


def _plain(value: Any) -> Any:
    """NumPy values, tuples and ranges as the types that a study file would give."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Path):
        return str(value)
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def _manifest(plan: Plan) -> dict[str, Any]:
    study, header = plan.study, plan.study.header
    packages = ["numpy", "numba", "scipy", "pandas", "pyarrow", "formulaic", "distributed"]
    return {
        "title": header.title or study.name,
        "seed": header.seed,
        "replicates": header.replicates,
        "populations": header.populations,
        "study": study.data,
        "set": study.changes,
        "swept": study.swept,
        "tables": [table.model_dump() for table in study.tables()],
        "notes": [
            *header.notes,
            *(f"Inferred, {name}: {reason}" for name, reason in header.inferred.items()),
        ],
        "versions": {"simstudy": __version__} | {name: version(name) for name in packages},
        "files": [task.file for task in plan.tasks()],
    }


def _with_progress(plan: Plan, parts: Iterable[Part]) -> Iterator[Part]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        line = bar.add_task("Replicates", total=sum(task.stop - task.start for task in plan.tasks()))
        for part in parts:
            bar.advance(line, part.task.stop - part.task.start)
            yield part
