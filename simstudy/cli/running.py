"""The commands that compute."""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import simstudy
from simstudy.cli import options as o
from simstudy.errors import Interrupted, RunError, Terminated

ROW_FORMATS = ["text", "csv", "json"]


def _show_rows(rows: Any, format: str, hidden: list[str]) -> None:
    from simstudy.files.export import export

    if format != "text":
        return o.show(export(rows, format))
    shown = rows.drop(columns=["population", "replicate", "error", *hidden])
    shown["variance"] = shown["variance"].where(shown["variance"] >= 0) ** 0.5
    print(shown.rename(columns={"variance": "se"}).to_string(index=False, na_rep="", float_format="{:.7g}".format))


def _failures(rows: Any) -> str:
    return "\n".join(dict.fromkeys(f"{row.method}: {row.error}" for row in rows[rows["error"] != ""].itertuples()))


def run(
    study: o.StudyName,
    out: Annotated[Path | None, o.option("The run's folder. Default: runs/<study>.", "DIR")] = None,
    replicates: Annotated[int | None, o.option("Replicates for each scenario and population.", "R")] = None,
    populations: o.Populations = None,
    seed: o.Seed = None,
    changes: o.Changes = None,
    until_mcse: Annotated[
        list[str] | None, o.option("Add replicates until every cell of a measure is this precise.", "MEASURE=SE")
    ] = None,
    max_replicates: Annotated[int, o.option("The cap for --until-mcse. Default: a million.", "R")] = 1_000_000,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    slurm: Annotated[
        int | None, o.option("Run in this many Slurm jobs, as dask-jobqueue is configured.", "JOBS")
    ] = None,
    wait: Annotated[float, o.option("Give up after this long with no worker. Default: 30.", "SECONDS")] = 30,
) -> None:
    """Run, resume or extend a study, and print its tables."""
    try:
        result = simstudy.run(
            study,
            out=out,
            replicates=replicates,
            populations=populations,
            seed=seed,
            set=o.pairs(changes),
            until_mcse=o.pairs(until_mcse, "--until-mcse"),
            max_replicates=max_replicates,
            workers=workers,
            scheduler=scheduler,
            slurm=slurm,
            wait=wait,
            progress=True,
        )
    except (Interrupted, Terminated) as stop:
        if stop.folder:
            o.show(simstudy.load(stop.folder).table())
        raise
    o.show(result.table())
    print(f"Stored in {result.folder}", file=sys.stderr)


def cost(
    study: o.StudyName,
    replicates: Annotated[int | None, o.option("Replicates for each scenario and population.", "R")] = None,
    populations: o.Populations = None,
    changes: o.Changes = None,
    format: Annotated[str, o.option("text or json.")] = "text",
) -> None:
    """Time a short trial, and print the CPU time, memory and disk that a run will take."""
    from simstudy.files.export import to_json
    from simstudy.runner.cost import cost_of
    from simstudy.runner.plan import make_plan

    o.require_format(format, ["text", "json"])
    expected = cost_of(lambda: make_plan(study, o.pairs(changes), replicates=replicates, populations=populations))
    o.show(to_json(vars(expected)) if format == "json" else expected.text())


def replay(
    folder: o.Folder,
    replicate: Annotated[int, o.option("Counted from 1.", "N")],
    population: Annotated[int, o.option("Default: 1.", "K")] = 1,
    where: o.Where = None,
    dump: Annotated[Path | None, o.option("Write the sample as CSV, with missing items empty.", "FILE")] = None,
    debug: Annotated[bool, typer.Option("--debug", help="Open the debugger on the first method that fails.")] = False,
    study: Annotated[str | None, o.option("The study file, if it has moved.", "FILE")] = None,
    format: Annotated[str, o.option("text, csv or json.")] = "text",
) -> None:
    """Compute one replicate again, in this process. This runs the study's plug-ins."""
    from simstudy.files.export import export
    from simstudy.runner.replay import replay_stored
    from simstudy.store.folder import Store

    o.require_format(format, ROW_FORMATS)
    rows, sample = replay_stored(Store(folder), replicate, population, o.selection(where), study, debug)
    if dump:
        dump.write_text(export(sample, "csv"), encoding="utf-8")
    _show_rows(rows, format, [])
    if note := _failures(rows) or debug * "No method failed. To step through one, add --where method=NAME.":
        print(note, file=sys.stderr)


def apply(
    study: o.StudyName,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="The sample's file.")],
    weights: Annotated[str | None, o.option("The design weights.", "COLUMN")] = None,
    strata: Annotated[str | None, o.option("The strata.", "COLUMN")] = None,
    clusters: Annotated[str | None, o.option("The sampling units of each stage.", "COLUMN[,COLUMN]")] = None,
    fpc: Annotated[
        str | None, o.option("Population sizes or selection probabilities, by stage.", "COLUMN[,COLUMN]")
    ] = None,
    lonely: Annotated[str, o.option("For a stratum of one cluster: fail, certainty, adjust or average.")] = "fail",
    replicate_weights: Annotated[str | None, o.option("The columns of replicate weights.", "REGEX")] = None,
    replicate_scale: Annotated[str | None, o.option("The factor on their sum of squares, such as 4/80.", "X")] = None,
    replicate_type: Annotated[
        str | None, o.option("Or their type: brr, fay=RHO, jk1, jk2, jkn, bootstrap or successive-difference.", "TYPE")
    ] = None,
    format: Annotated[str, o.option("text, csv or json.")] = "text",
    completed: Annotated[Path | None, o.option("Write the completed sample, as its extension says.", "FILE")] = None,
    changes: o.Changes = None,
    missing: o.Missing = None,
    encoding: o.Encoding = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    value_labels: o.ValueLabels = True,
) -> None:
    """Use a study's methods on one real sample."""
    from simstudy.api.applying import apply_to_file
    from simstudy.real.declared_design import DesignColumns
    from simstudy.real.declared_replicates import parse_scale

    o.require_format(format, ROW_FORMATS)
    reading = o.reading(encoding, separator, decimal, sheet, value_labels, missing)
    stages, corrections = (re.split(r"\s*[,+]\s*", names) if names else [] for names in (clusters, fpc))
    scale = parse_scale(replicate_scale)
    design = DesignColumns(weights, strata, stages, corrections, lonely, replicate_weights, scale, replicate_type)
    rows = apply_to_file(study, o.pairs(changes), data, reading, design, completed)
    _show_rows(rows, format, ["truth"])
    if failures := _failures(rows):
        raise RunError(failures)
