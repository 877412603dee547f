"""Run the audit, and fail on any cell that is biased and has no caution. A whole run rewrites the manual's table.

With --random, the studies are drawn from a seed in place of the fixed grid.
"""

import argparse
import sys
import time
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.audit.cells import AUTO, LABELS, NAMED, Effort, Part, audit
from benchmarks.audit.drawn import as_toml, audit_drawn
from benchmarks.audit.drawn_studies import draw_study
from benchmarks.audit.table import write_table
from simstudy.cluster.options import Cluster
from simstudy.study.bundled import bundled_studies

SECOND_LOOK = 4
SHOWN = ["study", *LABELS, "variance_rb", "mcse", "coverage", "replicates"]


def parts(studies: list[str], designs: list[str], methods: list[str]) -> Iterator[tuple[Part, int]]:
    """Each with its study's number of populations."""
    for name, path in bundled_studies().items():
        folder, _, short = name.partition("/")
        if folder == "audit" and short in (studies or [short]):
            content = tomllib.loads(path.read_text(encoding="utf-8"))
            chosen = tuple(method for method in content["methods"] if method in (methods or [method]))
            for design in content["factors"]["design"]:
                if chosen and design in (designs or [design]):
                    yield Part(name, design, chosen), content["populations"]


def with_second_look(part: Part, estimators: dict[str, Any], effort: Effort, cluster: Cluster) -> pd.DataFrame:
    """Among thousands of cells some fail by chance. Those get more populations, and `auto` its default replicates."""
    cells = audit(part, estimators, effort, cluster).set_index(LABELS)
    for method, failing in cells[cells["verdict"] == "FAILS"].groupby("method"):
        labels = failing.index.unique("variance_estimator")
        again = audit(
            replace(part, methods=(method,), estimands=tuple(failing.index.unique("estimand"))),
            {label: {"estimator": "auto"} if label == "auto" else estimators[label] for label in labels},
            effort.times(SECOND_LOOK),
            cluster,
        ).set_index(LABELS)
        cells = pd.concat([cells.drop(again.index), again]).reindex(cells.index)
    return cells.reset_index()


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/audit", description=__doc__)
    for name in ("study", "design", "method", "estimator"):
        parser.add_argument(f"--{name}", action="append", default=[], help=f"only this {name}; may be repeated")
    parser.add_argument("--out", type=Path, default=Path("runs/audit.csv"), help="for every cell's figures")
    drawn = parser.add_argument_group("random studies")
    drawn.add_argument("--random", type=int, metavar="N", help="audit this many drawn studies")
    drawn.add_argument("--seed", type=int, default=1, help="that they are drawn from")
    drawn.add_argument("--first", type=int, default=1, metavar="K", help="the number of the first")
    drawn.add_argument("--workers", type=int, default=2, help="processes, each of which runs one study at a time")
    drawn.add_argument("--show", type=int, metavar="K", help="print study K as a study file, and run nothing")
    arguments = parser.parse_args()
    if arguments.show is not None:
        print(as_toml(draw_study(arguments.seed, arguments.show)), end="")
        return 0
    if arguments.random is not None:
        numbers = range(arguments.first, arguments.first + arguments.random)
        return 0 if audit_drawn(arguments.seed, numbers, arguments.workers, arguments.out) else 1
    frames = []
    with Cluster().connected(python=True, long=True) as cluster:
        for part, populations in parts(arguments.study, arguments.design, arguments.method):
            start = time.monotonic()
            # Only `auto` is judged on its coverage, which takes more replicates.
            for_auto = Effort(populations, closed_form=100, resampled=12, reference=100)
            for_named = Effort(populations // 2, closed_form=40, resampled=3, reference=200)
            for estimators, effort in [(AUTO, for_auto), (NAMED, for_named)]:
                if chosen := {k: v for k, v in estimators.items() if k in (arguments.estimator or [k])}:
                    frames.append(with_second_look(part, chosen, effort, cluster))
            print(f"{part.study}, {part.design}: {time.monotonic() - start:.0f} s", file=sys.stderr)
            arguments.out.parent.mkdir(parents=True, exist_ok=True)
            pd.concat(frames).to_csv(arguments.out, index=False)
    if not frames:
        parser.error("no cell has these names")
    cells = pd.concat(frames, ignore_index=True)
    failing = cells[cells["verdict"] == "FAILS"]
    print(cells["verdict"].value_counts().to_string())
    if len(failing):
        print(failing[SHOWN].to_string(index=False, float_format="{:.1f}".format))
    if not (arguments.study or arguments.design or arguments.method or arguments.estimator):
        write_table(cells, Path(__file__).parents[2] / "docs/audit.md")
    return 1 if len(failing) else 0


if __name__ == "__main__":
    sys.exit(main())
