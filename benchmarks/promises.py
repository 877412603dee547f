"""Whether `cost` and `check --strict` keep to what they state."""

import json
import tempfile
from pathlib import Path

import numpy as np
from measuring import python

from simstudy.api.checks import Overrides, Prepared, prepare
from simstudy.api.fresh_runs import FreshRunner
from simstudy.checking.agreement import cell_values
from simstudy.checking.tables import misses
from simstudy.cluster.options import Cluster
from simstudy.runner.plan import make_plan
from simstudy.study.bundled import bundled_studies

POOLS = {"haziza-rao-2006/table2": 600, "haziza-rao-2006/table3": 500, "haziza-rao-2006/table4": 200}
POOLS |= {"haziza-rao-2006/table5": 100, "beaumont-2000/table1": 450}


def cost() -> None:
    """`simstudy cost` over a run on one worker. Studies of over half a minute are cut to about that."""
    for name in bundled_studies():
        header = make_plan(name).study.header
        counts = {"replicates": header.replicates, "populations": header.populations}

        def foretold(name: str = name, counts: dict[str, int] = counts) -> dict[str, float]:
            flags = [f"--{key}={count}" for key, count in counts.items()]
            printed = python("-m", "simstudy", "cost", name, *flags, "--format=json").output
            return json.loads(printed)

        expected = foretold()
        if expected["cpu_seconds"] > 30:
            key = "populations" if counts["populations"] > 1 else "replicates"
            counts[key] = max(int(counts[key] * 30 / expected["cpu_seconds"]), 1)
            expected = foretold()
        with tempfile.TemporaryDirectory() as out:
            flags = [f"--{key}={count}" for key, count in counts.items()]
            usage = python("-m", "simstudy", "run", name, *flags, "--workers=1", "--out", out, watched=[])
            disk = sum(path.stat().st_size for path in Path(out).rglob("*"))
        ratios = [expected["cpu_seconds"] / usage.cpu_seconds, expected["peak_bytes"] / 1e6 / usage.peaks[0]]
        ratios.append(expected["disk_bytes"] / disk)
        print(f"{name}, {usage.cpu_seconds:.0f} s: CPU %.2f, memory %.2f, disk %.2f" % tuple(ratios), flush=True)


def false_alarms() -> None:
    """Each of many populations prints the table, which is judged on a random choice of the others."""
    for name, count in POOLS.items():
        prepared = prepare(name, Overrides(777, None, {}, strict=True))
        for run in FreshRunner(Cluster(), progress=False).runs([prepared.plan.with_populations(count)]):
            values = cell_values(run.summary.by_population())
        print(f"{name}: --strict fails {failures(prepared, values)} of {count} right tables", flush=True)


def failures(prepared: Prepared, values: np.ndarray) -> int:
    comparison, rng, failed = prepared.comparison, np.random.default_rng(0), 0
    comparison.claims = []
    for number in range(values.shape[1]):
        for cell in comparison.cells:
            cell.published = round(float(cell.quantity.evaluate(values[:, [number]])[0]), cell.decimals)
        others = rng.permutation(np.delete(values, number, axis=1), axis=1)[:, : prepared.plan.study.header.populations]
        cells = comparison.judge(others, prepared.for_verdicts, [], []).cells
        failed += any(misses(cell) or cell["verdict"] == "disagrees" for cell in cells)
    return failed
