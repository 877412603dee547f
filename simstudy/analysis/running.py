"""A run from start to end: its manifest, its summaries, and the rounds that reach a precision."""

import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from importlib.metadata import version
from typing import Any

import pandas as pd

from simstudy._version import __version__
from simstudy.analysis.export import export
from simstudy.analysis.summary import Summary, share_of
from simstudy.engine.plan import Plan
from simstudy.engine.reuse import changes
from simstudy.engine.store import SUMMARIES, Manifest, Store
from simstudy.errors import InputError, Interrupted, unknown
from simstudy.study.describe import describe
from simstudy.study.schema import MEASURES

log = logging.getLogger("simstudy")
PACKAGES = ["numpy", "numba", "scipy", "pandas", "pyarrow", "formulaic", "distributed"]


def make_manifest(plan: Plan, store: Store, replicates: int) -> Manifest:
    study, header = plan.study, plan.study.header
    inferred = [
        f"Inferred, {name}{' (not used, since this run sets it)' * (name in study.changes)}: {reason}"
        for name, reason in header.inferred.items()
    ]
    files = {"the population's data": sorted(plan.frames)} if any(plan.frames) else {}
    try:
        folder = os.path.relpath(study.folder.resolve(), store.folder.resolve())
    except ValueError:  # on another drive
        folder = str(study.folder.resolve())
    content = {
        "name": study.name,
        "title": header.title or study.name,
        "seed": header.seed,
        "replicates": replicates,
        "populations": header.populations,
        "reference_replicates": header.reference_replicates,
        "study": study.data,
        "study_folder": None if study.bundled else folder,
        "set": study.changes,
        "inputs": files | study.plugins,
        "swept": study.swept,
        "levels": sorted({scenario.spec.level for scenario in study.scenarios}),
        "tables": [table.model_dump() for table in study.tables()],
        "notes": [*header.notes, *inferred],
        "description": describe(study),
        "versions": {"simstudy": __version__} | {name: version(name) for name in PACKAGES},
        "layouts": [group.layout(replicates * header.populations).to_json() for group in plan.groups],
    }
    return Manifest(content)


def announce(earlier: Manifest | None, manifest: Manifest) -> None:
    if earlier and (changed := changes(earlier, manifest)):
        listed = ", ".join(changed[:8]) + f" and {len(changed) - 8} more" * (len(changed) > 8)
        kept = "Only what that touches is computed. Results that no longer apply are kept in superseded/."
        log.warning("Changed since the last run in this folder: %s. %s", listed, kept)


def write_summaries(store: Store, manifest: Manifest, summary: Summary, state: str) -> None:
    for name, frame in zip(SUMMARIES, summary.frames(), strict=True):
        store.write(name, export(frame, "csv").encode())
    manifest["finished"] = sum(summary.done.values())
    store.write_manifest(manifest, state)


def execute(plan: Plan, store: Store, manifest: Manifest, client: Any, wait: float, progress: bool) -> Summary:
    """Compute what the store lacks, and return the summary. Ctrl-C leaves a summary of what is finished."""
    from simstudy.engine.dispatch import Dispatcher

    store.begin(manifest)
    summary, dispatcher = Summary(manifest), Dispatcher(plan, store, manifest, client, share_of, wait)
    total = len(plan.groups) * manifest["populations"] * (manifest["replicates"] + manifest["reference_replicates"])
    try:
        with _progress(total, progress) as advance, closing(dispatcher.run()) as shares:
            for task, share in shares:
                summary.add(task, share)
                advance(task.size)
    except KeyboardInterrupt:
        write_summaries(store, manifest, summary, "stopped")
        raise Interrupted(store.folder) from None
    if dispatcher.reused:
        log.info("Reused %s stored results, and computed %s.", f"{dispatcher.reused:,}", f"{dispatcher.computed:,}")
    write_summaries(store, manifest, summary, "complete")
    return summary


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal. Elsewhere, as in a batch job's log, a line now and then."""
    from rich.console import Console

    if (console := Console(stderr=True)).is_terminal and shown:
        from rich.progress import Progress

        with Progress(console=console, transient=True) as bar:
            line = bar.add_task("Replicates", total=total)
            yield lambda count: bar.advance(line, count)
        return
    start, done, due = time.monotonic(), 0, 15.0

    def advance(count: int) -> None:
        nonlocal done, due
        done += count
        if shown and (elapsed := time.monotonic() - start) > due:
            console.print(f"  {done / total:.0%} after {elapsed:.0f} s", highlight=False)
            due = elapsed + max(15, elapsed / 4)

    yield advance


class Precision:
    """Targets for the Monte Carlo SE of measures. The rounds depend on the results alone, and not on timing."""

    def __init__(self, targets: Mapping[str, Any], cap: int, plan: Plan) -> None:
        self.targets, self.cap = targets, cap
        for name, target in targets.items():
            if name not in MEASURES:
                raise unknown("measure", name, MEASURES, "--until-mcse")
            if not (isinstance(target, int | float) and 0 < target < math.inf):
                raise InputError(f"expected a positive number for {name}, not {target!r}", place="--until-mcse")
        if not 2 <= plan.study.header.replicates <= cap:
            raise InputError(
                f"the first round needs from 2 to {cap:,} replicates", "See --max-replicates.", "--until-mcse"
            )
        if plan.study.header.populations > 1:
            problem = "with several populations the error includes their variation, which replicates do not reduce"
            raise InputError(problem, place="--until-mcse")

    def next_count(self, summary: pd.DataFrame, replicates: int) -> tuple[int | None, str]:
        """How many replicates the next round has, if there is one, and a note on where the run stands."""
        worst = {name: summary["mcse"][summary["measure"] == name].max() for name in self.targets}
        for name in worst:
            if math.isnan(worst[name]):
                raise InputError(f"no cell of this study has a Monte Carlo SE for {name}", place="--until-mcse")
        excess = max(worst[name] / target for name, target in self.targets.items())
        note = ", ".join(f"{worst[name]:.3g} for {name} (target {target:g})" for name, target in self.targets.items())
        if excess <= 1:
            return None, f"The largest Monte Carlo SE is {note}."
        if replicates >= self.cap:
            return None, f"Warning: at the cap of {self.cap:,} replicates, the largest Monte Carlo SE is still {note}."
        wanted = replicates * min(1.1 * excess**2, 10)
        unit = 10 ** max(int(math.log10(wanted)) - 1, 0)
        return min(math.ceil(wanted / unit) * unit, self.cap), f"The largest Monte Carlo SE is {note}."
