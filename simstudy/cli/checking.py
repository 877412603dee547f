"""The commands that compare a study with published or recorded numbers."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from simstudy.cli import options as o

ReadingName = Annotated[str | None, o.option("Another of the study's readings of its paper, or all.", "NAME")]


def reproduce(
    paper: Annotated[
        str | None, typer.Argument(metavar="[PAPER]", help="A bundled paper or a study. Default: the five main papers.")
    ] = None,
    out: Annotated[Path, o.option("For the tables and the report. Default: runs/reproduce.", "DIR")] = Path(
        "runs/reproduce"
    ),
    seed: o.Seed = None,
    populations: o.Populations = None,
    changes: o.Changes = None,
    reading: ReadingName = None,
    format: o.Format = "text",
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Print every published table beside its regenerated one, and write a report."""
    from simstudy.api.checks import Overrides
    from simstudy.api.fresh_runs import FreshRunner
    from simstudy.api.reproducing import reproduce
    from simstudy.cluster.options import Cluster

    o.require_format(format)
    runner = FreshRunner(Cluster(workers, scheduler), progress=True)
    overrides = Overrides(seed, populations, o.pairs(changes), reading)
    verdicts = reproduce(paper, out, overrides, runner)
    o.show(verdicts.table(format))
    print(f"Written to {out / 'report.html'}, with each table as Markdown and CSV", file=sys.stderr)


def check(
    study: Annotated[
        str | None, typer.Argument(metavar="[STUDY]", help="A study or a bundled paper. Default: the five main papers.")
    ] = None,
    baseline: Annotated[Path | None, o.option("Compare with the results recorded here instead.", "DIR")] = None,
    record: Annotated[bool, typer.Option("--record", help="Write the baselines anew.")] = False,
    tolerance: Annotated[float | None, o.option("How far a cell may move from its baseline, in SEs.", "SE")] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Also fail on a judged cell that is not close.")] = False,
    reading: ReadingName = None,
    seed: o.Seed = None,
    populations: o.Populations = None,
    changes: o.Changes = None,
    format: o.Format = "text",
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Give a verdict on each published cell and claim. Exit 1 if one fails."""
    from simstudy.api import checks
    from simstudy.api.fresh_runs import FreshRunner
    from simstudy.cluster.options import Cluster

    o.require_format(format)
    if record:
        runner = FreshRunner(Cluster(workers, scheduler), progress=True)
        overrides = checks.Overrides(seed, populations, o.pairs(changes), reading, strict)
        for path in checks.record(study, baseline, tolerance, overrides, runner):
            print(f"Recorded {path}")
        return
    verdicts = checks.check(
        study,
        baseline=baseline,
        tolerance=tolerance,
        seed=seed,
        populations=populations,
        set=o.pairs(changes),
        strict=strict,
        reading=reading,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    o.show(verdicts.table(format))
    raise typer.Exit(0 if verdicts.passed else 1)


def infer(
    study: o.StudyName,
    vary: Annotated[list[str], o.option("A factor's range, or its values. May be repeated.", "NAME=LOW:HIGH|V,V")],
    populations: Annotated[int | None, o.option("The fresh populations that judge the other cells.", "K")] = None,
    changes: o.Changes = None,
    format: o.Format = "text",
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Find the settings that fit a paper's calibration cells, then check its other cells strictly."""
    from simstudy.api.fresh_runs import FreshRunner
    from simstudy.api.inferring import infer
    from simstudy.cluster.options import Cluster

    o.require_format(format)
    runner = FreshRunner(Cluster(workers, scheduler), progress=True)
    inferred = infer(study, o.pairs(vary, "--vary"), populations, o.pairs(changes), runner)
    o.show(inferred.table(format))
    raise typer.Exit(0 if inferred.passed else 1)
