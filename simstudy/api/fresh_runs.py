"""Runs that reuse nothing, because stored results would hide a change in the code from a check."""

import logging
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from simstudy.analysis.summary import Summary
from simstudy.cluster.options import Cluster
from simstudy.runner.plan import Plan
from simstudy.runner.run import run_plan
from simstudy.runner.stored import StoredRun
from simstudy.store.folder import Store

log = logging.getLogger("simstudy")


@dataclass
class FreshRun:
    summary: Summary
    stored: StoredRun  # Its folder goes when the next run is asked for.


@dataclass
class FreshRunner:
    cluster: Cluster
    progress: bool

    def runs(self, plans: Sequence[Plan]) -> Iterator[FreshRun]:
        """One after another, on one connection to the cluster."""
        python = any(plan.python for plan in plans)
        long = any(plan.long for plan in plans)
        with self.cluster.connected(python=python, long=long) as connected:
            for number, plan in enumerate(plans, 1):
                start = time.monotonic()
                header = plan.study.header
                size = f"{header.populations} × {header.replicates:,} replicates"
                log.info("[%d/%d] %s: %s", number, len(plans), plan.study.name, size)
                with tempfile.TemporaryDirectory(prefix="simstudy-") as folder:
                    summary = run_plan(plan, Store(Path(folder)), connected, progress=self.progress)
                    log.info("  done in %.0f s", time.monotonic() - start)
                    yield FreshRun(summary, StoredRun(Path(folder)))
