"""The commands. Heavy packages are imported inside them, so that `--help` and `list` are quick."""

import re
import sys
import tomllib
from io import TextIOWrapper
from pathlib import Path
from typing import Annotated, Any

import typer

import simstudy
from simstudy.errors import InputError, RunError, unknown
from simstudy.study.bundled import bundled_studies

app = typer.Typer(
    help="Monte Carlo studies of survey nonresponse and imputation.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
StudyName = Annotated[str, typer.Argument(metavar="STUDY", help="A study file, or a name from `simstudy list`.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=V[,V]", help="Give a factor another value, or several."),
]


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


def _changes(settings: list[str] | None) -> dict[str, Any]:
    def value(text: str) -> Any:
        for read in (int, float):
            try:
                return read(text)
            except ValueError:
                continue
        return {"true": True, "false": False}.get(text, text)

    changes = {}
    for setting in settings or []:
        name, _, listed = (part.strip() for part in setting.partition("="))
        if not listed or name in changes:
            raise InputError(f'expected NAME=VALUE or NAME=V1,V2, once for each name, not "{setting}"', "", "--set")
        # A comma inside brackets belongs to a formula or an expression.
        values = [value(text.strip()) for text in re.split(r",(?![^()]*\))", listed)]
        changes[name] = values if len(values) > 1 else values[0]
    return changes


@app.command("list")
def list_studies() -> None:
    """List the bundled studies."""
    studies = bundled_studies()
    for name, path in studies.items():
        print(f"{name:{max(map(len, studies))}}  {tomllib.loads(path.read_text(encoding='utf-8'))['title']}")


@app.command()
def run(
    study: StudyName,
    out: Annotated[Path | None, _option("The run's folder. Default: runs/<study>.", "DIR")] = None,
    replicates: Annotated[int | None, _option("Replicates for each scenario and population.", "R")] = None,
    populations: Annotated[int | None, _option("Repeat on this many regenerated populations.", "K")] = None,
    seed: Annotated[int | None, _option("Another seed.", "S")] = None,
    changes: Changes = None,
    workers: Annotated[int | None, _option("Cores of this machine to use. Default: all.", "W")] = None,
    scheduler: Annotated[str | None, _option("Run on this Dask scheduler instead.", "ADDRESS")] = None,
) -> None:
    """Run or resume a study, and print its tables."""
    result = simstudy.run(
        study,
        out=out,
        replicates=replicates,
        populations=populations,
        seed=seed,
        set=_changes(changes),
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    print(result.table().rstrip("\n"))
    print(f"Stored in {result.folder}", file=sys.stderr)


@app.command()
def table(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")],
    format: Annotated[str, _option("text, markdown, csv, latex, html or json.")] = "text",
) -> None:
    """Print the tables of a stored run."""
    print(simstudy.load(folder).table(format).rstrip("\n"))


@app.command()
def validate(study: StudyName, changes: Changes = None) -> None:
    """Check a study without running it."""
    from simstudy.engine.plan import Plan
    from simstudy.study.load import load_study
    from simstudy.study.schema import Simulation

    loaded = Plan(load_study(study, Simulation, _changes(changes))).study
    counts = {
        "scenario": len(loaded.scenarios),
        "method": len(loaded.scenarios[0].procedures),
        "replicate": loaded.header.replicates,
        "population": loaded.header.populations,
    }
    print(f"{study} is valid: {', '.join(f'{n} {noun}' + 's' * (n != 1) for noun, n in counts.items())}.")


@app.command()
def apply(
    study: StudyName,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="The sample: CSV, TSV or Parquet.")],
    weights: Annotated[str | None, _option("The design weights.", "COLUMN")] = None,
    strata: Annotated[str | None, _option("The strata.", "COLUMN")] = None,
    clusters: Annotated[str | None, _option("The sampling units of each stage.", "COLUMN[,COLUMN]")] = None,
    fpc: Annotated[str | None, _option("Population sizes or fractions, by stage.", "COLUMN[,COLUMN]")] = None,
    format: Annotated[str, _option("text, csv or json.")] = "text",
    completed: Annotated[Path | None, _option("Write the completed sample as CSV.", "FILE")] = None,
    changes: Changes = None,
    encoding: Annotated[str | None, _option("The encoding of DATA, where it is not Unicode.")] = None,
    separator: Annotated[str | None, _option("The separator of DATA, where it is ambiguous.")] = None,
    decimal: Annotated[str | None, _option("The decimal mark of DATA, where it is ambiguous.")] = None,
) -> None:
    """Use a study's methods on one real sample."""
    from simstudy.analysis.formats import export
    from simstudy.engine.real_sample import RealSample
    from simstudy.files.tables import read_table
    from simstudy.study.load import load_study
    from simstudy.study.schema import Analysis

    if format not in ("text", "csv", "json"):
        raise unknown("format", format, ["text", "csv", "json"])
    loaded = load_study(study, Analysis, _changes(changes))
    try:
        rows = read_table(data, encoding=encoding, separator=separator, decimal=decimal)
    except InputError as error:
        hint = re.sub(r"population\.(\w+)( =)?", r"--\1", error.hint)
        raise InputError(error.problem, hint, error.place) from None
    if completed and completed.exists() and any(completed.samefile(p) for p in (data, Path(study)) if p.exists()):
        raise InputError("this would write over an input file", place="--completed")
    stages = [re.split(r"\s*[,+]\s*", names) if names else [] for names in (clusters, fpc)]
    sample = RealSample(loaded, rows, weights, strata, *stages)
    if not weights and not fpc:
        print(
            "No --weights or --fpc: every weight is 1, and linearised variances are too large.",
            file=sys.stderr,
        )
    estimates = sample.estimates()
    if completed:
        completed.write_text(export(sample.completed(), "csv"), encoding="utf-8")
    if format == "text":
        shown = estimates.drop(columns=["population", "replicate", "truth", "error"])
        shown["variance"] = shown["variance"].where(shown["variance"] >= 0) ** 0.5
        print(shown.rename(columns={"variance": "se"}).to_string(index=False, na_rep="", float_format="{:.7g}".format))
    else:
        print(export(estimates, format).rstrip("\n"))
    if len(failed := estimates[estimates["error"] != ""]):
        raise RunError("\n".join(dict.fromkeys(f"{row.method}: {row.error}" for row in failed.itertuples())))


def main() -> None:
    """Exit 0 on success, 1 on a failed run, 2 on bad input."""
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="simstudy")
    except (InputError, RunError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
