"""The commands that present stored results."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import simstudy
from simstudy.cli import options as o
from simstudy.errors import InputError

Rows = Annotated[list[str] | None, o.option("What goes down the side.", "NAME[,NAME]")]
Columns = Annotated[list[str] | None, o.option("What goes across the top.", "NAME[,NAME]")]
Measures = Annotated[list[str] | None, o.option("The measures to show.", "NAME[,NAME]")]
Reference = Annotated[str | None, o.option("The method that RE is against.", "METHOD")]
Digits = Annotated[int | None, o.option("Decimals. Default: as suits the Monte Carlo error.", "D")]
Errors = Annotated[bool, o.option("Whether Monte Carlo SEs stand in brackets.")]


def table(
    folder: o.Folder,
    format: o.Format = "text",
    rows: Rows = None,
    columns: Columns = None,
    measures: Measures = None,
    reference: Reference = None,
    where: o.Where = None,
    digits: Digits = None,
    mcse: Errors = True,
) -> None:
    """Print the tables of a stored run, or lay one out anew."""
    result = simstudy.load(folder)
    layout = {"rows": o.names(rows), "columns": o.names(columns), "measures": o.names(measures)}
    chosen = o.pairs(where, "--where")
    o.show(result.table(format, **layout, reference=reference, where=chosen, digits=digits, mcse=mcse))
    if not result.complete:
        print("This run is not finished, so these results are partial.", file=sys.stderr)


def compare(
    folder: o.Folder,
    first: Annotated[str, typer.Argument(metavar="METHOD")],
    second: Annotated[str, typer.Argument(metavar="METHOD")],
    measures: Measures = None,
    where: o.Where = None,
    format: o.Format = "text",
) -> None:
    """Compare two methods on their common replicates."""
    from simstudy.analysis.paired import PAIRED_MEASURES
    from simstudy.errors import unknown
    from simstudy.files.export import export
    from simstudy.report.comparison import comparison_table
    from simstudy.report.formats import render

    o.require_format(format)
    result, plain = simstudy.load(folder), format in ("csv", "json")
    frame, chosen = result.compare(first, second, where=o.pairs(where, "--where")), o.names(measures)
    for name in set(chosen or []) - set(frame["measure"]):
        raise unknown("measure", name, frame["measure"], "--measures")
    frame = frame[frame["measure"].isin(chosen or (PAIRED_MEASURES if plain else ["rb", "rrmse", "coverage"]))]
    o.show(export(frame, format) if plain else render([comparison_table(frame, first, second)], format))
    if not result.complete:
        print("This run is not finished, so these results are partial.", file=sys.stderr)


def plot(
    folder: o.Folder,
    kind: Annotated[
        str,
        typer.Argument(metavar="[KIND]", help="measures, errors, sweep, zip, nested-loop, convergence or published."),
    ] = "measures",
    out: Annotated[Path | None, o.option("A PNG, SVG or PDF file. Default: DIR/KIND.png.", "FILE")] = None,
    measure: Annotated[str | None, o.option("Default: rb.", "NAME")] = None,
    factor: Annotated[str | None, o.option("The x axis of a sweep.", "NAME")] = None,
    where: o.Where = None,
) -> None:
    """Plot a stored run. For `published`, DIR is a folder that `reproduce` wrote."""
    from simstudy.api.checks import reproduced_cells
    from simstudy.report.measure_plots import published
    from simstudy.report.style import save

    if kind != "published":
        figure = simstudy.load(folder).plot(kind, measure=measure, factor=factor, where=o.pairs(where, "--where"))
    elif measure or factor or where:
        raise InputError("the plot published takes no measure, factor or where")
    else:
        figure = published(reproduced_cells(folder))
    save(figure, path := out or folder / f"{kind}.png")
    print(path)


def report(folder: o.Folder, out: Annotated[Path | None, o.option("Default: DIR/report.html.", "FILE")] = None) -> None:
    """Write one HTML file with the study, its tables and its plots."""
    print(simstudy.load(folder).report(out))


def summarise(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table with one row an estimate.")],
    estimate: Annotated[str, o.option("The estimates.", "COLUMN")],
    truth: Annotated[str, o.option("The true value.", "NUMBER|COLUMN")],
    se: Annotated[str | None, o.option("Their estimated standard errors.", "COLUMN")] = None,
    method: Annotated[str | None, o.option("The methods.", "COLUMN")] = None,
    by: Annotated[list[str] | None, o.option("The factors.", "COLUMN[,COLUMN]")] = None,
    replicate: Annotated[str | None, o.option("What pairs the methods. Default: the order of rows.", "COLUMN")] = None,
    df: Annotated[str | None, o.option("Degrees of freedom, for t intervals.", "COLUMN")] = None,
    level: Annotated[float, o.option("Of the intervals. Default: 0.95.", "P")] = 0.95,
    out: Annotated[Path | None, o.option("Store it as a run, for table, plot, compare and report.", "DIR")] = None,
    format: o.Format = "text",
    measures: Measures = None,
    reference: Reference = None,
    encoding: o.Encoding = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
) -> None:
    """Measure estimates that were simulated elsewhere."""
    from simstudy.api.applying import read_data

    o.require_format(format)
    data = read_data(file, encoding=encoding, separator=separator, decimal=decimal, sheet=sheet)
    result = simstudy.summarise(
        data,
        estimate=estimate,
        truth=truth if truth in data else o.value(truth),
        se=se,
        method=method,
        by=o.names(by) or [],
        replicate=replicate,
        df=df,
        level=level,
        out=out,
    )
    o.show(result.table(format, measures=o.names(measures), reference=reference))
