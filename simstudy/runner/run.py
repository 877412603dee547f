"""A run from start to end.

1. `make_plan` loads the study, and groups the scenarios that share their samples (plan.py).
2. The folder is claimed, and gets a manifest that lists the tasks (manifest.py).
3. Each task is read from the store, pieced together from earlier files, or computed and stored (tasks.py).
4. The tasks' shares are merged in order, and the summary is written.
5. With a target for the precision, steps 2 to 4 repeat with more replicates (precision.py).
"""

import logging
import time
from contextlib import closing

from simstudy.analysis.summary import Summary, SummaryTables
from simstudy.cluster.options import Cluster
from simstudy.errors import Interrupted, Terminated
from simstudy.runner.manifest import make_manifest
from simstudy.runner.plan import Plan
from simstudy.runner.precision import Precision
from simstudy.runner.progress import showing_progress
from simstudy.runner.signals import stop_if_signalled, stopping_on_signals, uninterrupted
from simstudy.store.folder import Store
from simstudy.store.manifest import Manifest, changes

log = logging.getLogger("simstudy")
CHANGES_LISTED = 8
CATCHING_UP_SECONDS = 0.5  # of a stop, for the tasks that finished out of turn


def run_plan(
    plan: Plan, store: Store, cluster: Cluster, *, precision: Precision | None = None, progress: bool = False
) -> Summary:
    """Compute what the store lacks. Ctrl-C or SIGTERM leaves a summary of what is finished."""
    stop_if_signalled()
    with (
        stopping_on_signals(),
        store.claim() as earlier,
        cluster.connected(python=plan.python, long=plan.long) as connected,
    ):
        manifest = make_manifest(plan, store, plan.study.header.replicates)
        if earlier:
            _announce_changes(earlier, manifest)
        if earlier and not precision:
            _announce_fewer(earlier, manifest)
        while True:
            summary = _run_round(plan, store, manifest, connected, progress)
            tables = summary.tables()
            write_summaries(store, manifest, tables, "complete")
            if precision is None:
                return summary
            standing = precision.judge(tables.summary, manifest["replicates"])
            if standing.next_replicates is None:
                manifest["notes"].insert(0, standing.note)
                store.write_manifest(manifest, "complete")
                return summary
            log.info("After %s replicates: %s", f"{manifest['replicates']:,}", standing.note)
            manifest = make_manifest(plan, store, standing.next_replicates)


def _run_round(plan: Plan, store: Store, manifest: Manifest, cluster: Cluster, progress: bool) -> Summary:
    from simstudy.runner.tasks import TaskRunner  # It brings Dask, which only a run needs.

    store.begin(manifest)
    summary, tasks = Summary(store, manifest), None
    try:
        with showing_progress(progress) as look, closing(TaskRunner(plan, store, manifest, cluster)) as tasks:
            for task, share in tasks.shares(look):
                with uninterrupted():
                    summary.add(task, share)
    except (KeyboardInterrupt, Terminated) as stop:
        deadline = time.monotonic() + CATCHING_UP_SECONDS
        for task, share in tasks.held_back() if tasks else []:
            if time.monotonic() < deadline:
                summary.add(task, share)
        write_summaries(store, manifest, summary.tables(), "stopped")
        if isinstance(stop, KeyboardInterrupt):
            raise Interrupted(store.folder) from None
        stop.folder = store.folder
        raise
    if tasks.reused:
        log.info("Reused %s stored results, and computed %s.", f"{tasks.reused:,}", f"{tasks.computed:,}")
    return summary


def write_summaries(store: Store, manifest: Manifest, tables: SummaryTables, state: str) -> None:
    store.write_summaries(tables.summary, tables.diagnostics)
    manifest["finished"] = tables.finished
    manifest["remarks"] = tables.remarks.to_dict("split", index=False)["data"]
    store.write_manifest(manifest, state)


def _announce_changes(earlier: Manifest, manifest: Manifest) -> None:
    changed = changes(earlier, manifest)
    if not changed:
        return
    listed = ", ".join(changed[:CHANGES_LISTED])
    if len(changed) > CHANGES_LISTED:
        listed += f" and {len(changed) - CHANGES_LISTED} more"
    kept = "Only what that touches is computed. Results that no longer apply are kept in superseded/."
    log.warning("Changed since the last run in this folder: %s. %s", listed, kept)


def _announce_fewer(earlier: Manifest, manifest: Manifest) -> None:
    for name in ("replicates", "populations"):
        if manifest[name] < earlier[name]:
            fewer = f"had {earlier[name]:,} {name}, and the tables will be of the first {manifest[name]:,}"
            reusable = earlier["versions"]["simstudy"] == manifest["versions"]["simstudy"]
            back = f", and come back with --{name} {earlier[name]}" if reusable else ""
            log.warning("This folder's run %s. The others are kept in superseded/%s.", fewer, back)
