"""The commands that help to write a study."""

import json
import shlex
import tomllib
from pathlib import Path
from typing import Annotated

import typer

import simstudy
from simstudy.cli import options as o
from simstudy.errors import counted
from simstudy.files.reading import Roles
from simstudy.study.bundled import bundled_studies


def list_studies() -> None:
    """List the bundled studies."""
    studies = bundled_studies()
    width = max(map(len, studies), default=0)
    for name, path in studies.items():
        title = tomllib.loads(path.read_text(encoding="utf-8"))["title"]
        print(f"{name:{width}}  {title}")


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The study goes into NAME.toml.")],
    data: Annotated[Path | None, o.option("Take the population from this file.", "FILE")] = None,
    item: Annotated[str | None, o.option("The variable that goes missing.", "COLUMN")] = None,
    covariate: Annotated[str | None, o.option("Default: the one that predicts the item best.", "COLUMN")] = None,
    encoding: o.Encoding = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    missing: o.Missing = None,
    value_labels: o.ValueLabels = True,
) -> None:
    """Write a commented study that runs."""
    from simstudy.files.tables import read_table
    from simstudy.study.starter import DataFile, write_starter

    reading = o.reading(encoding, separator, decimal, sheet, value_labels, missing)
    path = Path(name if name.endswith(".toml") else f"{name}.toml")
    roles = Roles(set(filter(None, [item, covariate])), everything=True)
    population = DataFile(data, read_table(data, reading, roles), reading) if data else None
    write_starter(path, population, item, covariate)
    print(f"Wrote {path}. Run it with: simstudy run {shlex.quote(str(path))}")


def validate(study: o.StudyName, changes: o.Changes = None) -> None:
    """Check a study without running it."""
    from simstudy.api.checks import Overrides, prepare
    from simstudy.runner.plan import make_plan

    loaded = make_plan(study, o.pairs(changes)).study
    if loaded.header.published and not changes:
        # This finds the mistakes in the published cells, claims and readings.
        for reading in [None, *loaded.header.published.readings]:
            prepare(study, Overrides(None, None, {}, reading))
    counts = [
        counted(len(loaded.scenarios), "scenario"),
        counted(len(loaded.scenarios[0].procedures), "method"),
        counted(loaded.header.replicates, "replicate"),
        counted(loaded.header.populations, "population"),
    ]
    print(f"{study} is valid: {', '.join(counts)}.")


def conform(study: o.StudyName, changes: o.Changes = None) -> None:
    """Test a study's plug-ins on a few of its samples."""
    simstudy.conform(study, set=o.pairs(changes))
    print(f"The plug-ins of {study} conform.")


def methods(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Show this one in full.")] = None,
) -> None:
    """List the imputation methods and variance estimators, with their options."""
    from simstudy.study.reference import listing

    o.show(listing(name))


def schema() -> None:
    """Print a JSON Schema of the study file, for editors."""
    from simstudy.study.reference import json_schema

    print(json.dumps(json_schema(), indent=1))
