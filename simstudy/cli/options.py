"""The arguments that several commands take."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from simstudy.errors import InputError, unknown
from simstudy.files.reading import OTHER_COLUMNS, Reading, parse_markers


def option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


StudyName = Annotated[str, typer.Argument(metavar="STUDY", help="A study file, or a name from `simstudy list`.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=V[,V]", help="Give a factor another value, or several.")
]
Where = Annotated[list[str] | None, option("Only these levels of a factor, method or estimand.", "NAME=V[,V]")]
Format = Annotated[str, option("text (the default), markdown, csv, latex, html or json.")]
Seed = Annotated[int | None, option("Another seed.", "S")]
Populations = Annotated[int | None, option("Repeat on this many regenerated populations.", "K")]
Workers = Annotated[int | None, option("Cores of this machine to use. Default: all.", "W")]
Scheduler = Annotated[str | None, option("Run on this Dask scheduler instead.", "ADDRESS|FILE")]
Encoding = Annotated[str | None, option("The data file's encoding, where it is not Unicode.")]
Separator = Annotated[str | None, option("The data file's separator, where it is ambiguous.")]
Decimal = Annotated[str | None, option("The data file's decimal mark, where it is ambiguous.")]
Sheet = Annotated[str | None, option("The workbook's sheet, where several hold data.")]
ValueLabels = Annotated[bool, option("Whether fully labelled codes become their labels.")]
Missing = Annotated[
    list[str] | None, option("The markers of a gap, in place of NA and its like. May be repeated.", "[COLUMN=]A,B")
]
FORMATS = ["text", "markdown", "csv", "latex", "html", "json"]


def require_format(format: str, known: list[str] = FORMATS) -> None:
    """Before the work, so that a slip costs nothing."""
    if format not in known:
        raise unknown("format", format, known, "--format")


def value(text: str) -> Any:
    for read in (int, float):
        try:
            return read(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text, text)


def pairs(settings: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    found = {}
    for setting in settings or []:
        name, _, listed = (part.strip() for part in setting.partition("="))
        if not listed or name in found:
            raise InputError(f'expected NAME=VALUE or NAME=V1,V2, once for each name, not "{setting}"', "", flag)
        # A comma inside brackets belongs to a formula or an expression.
        values = [value(text.strip()) for text in re.split(r",(?![^()]*\))", listed)]
        found[name] = values if len(values) > 1 else values[0]
    return found


def selection(settings: list[str] | None) -> dict[str, list[str]]:
    """The levels stay as they were typed, since only the run knows which commas are part of a label."""
    found: dict[str, list[str]] = {}
    for setting in settings or []:
        name, _, listed = setting.partition("=")
        if not listed:
            raise InputError(f'expected NAME=VALUE or NAME=V1,V2, not "{setting}"', "", "--where")
        found.setdefault(name.strip(), []).append(listed)
    return found


def names(given: list[str] | None) -> list[str] | None:
    """From a flag that may be repeated, or hold several names with commas between them."""
    return [name.strip() for text in given for name in text.split(",") if name.strip()] if given else None


def reading(
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    sheet: str | None,
    value_labels: bool,
    missing: list[str] | None,
) -> Reading:
    markers: dict[str, list[str]] = {}
    for text in missing or []:
        column, _, listed = text.rpartition("=")
        markers.setdefault(column.strip() or OTHER_COLUMNS, []).extend(listed.split(","))
    return Reading(encoding, separator, decimal, sheet, value_labels, parse_markers(markers), "flag")


def show(text: str) -> None:
    print(text.rstrip("\n"))
