"""The commands that present stored results."""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

import simstudy
from simstudy.cli import options as o
from simstudy.errors import InputError, unknown

Rows = Annotated[list[str] | None, o.option("What goes down the side.", "NAME[,NAME]")]
Columns = Annotated[list[str] | None, o.option("What goes across the top.", "NAME[,NAME]")]
Measures = Annotated[list[str] | None, o.option("The measures to show.", "NAME[,NAME]")]
Reference = Annotated[str | None, o.option("The method that RE is against.", "METHOD")]
Digits = Annotated[int | None, o.option("Decimals. Default: as suits the Monte Carlo error.", "D")]
Errors = Annotated[bool, o.option("Whether Monte Carlo SEs stand in brackets.")]
MEASURES_COMPARED = ["rb", "rrmse", "coverage"]  # by default, in a table for people to read


def _warn_if_partial(result: "simstudy.Result") -> None:
    if not result.complete:
        print("This run is not finished, so these results are partial.", file=sys.stderr)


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
    whole: Annotated[bool, typer.Option("--all", help="Every scenario of a large study, and not an overview.")] = False,
) -> None:
    """Print the tables of a stored run, or lay one out anew."""
    result = simstudy.load(folder)
    text = result.table(
        format,
        rows=o.names(rows),
        columns=o.names(columns),
        measures=o.names(measures),
        reference=reference,
        where=o.selection(where),
        digits=digits,
        mcse=mcse,
        all=whole,
    )
    o.show(text)
    _warn_if_partial(result)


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
    from simstudy.files.export import export
    from simstudy.report.comparison import comparison_table
    from simstudy.report.formats import render
    from simstudy.runner.stored import StoredRun

    o.require_format(format)
    result = simstudy.load(folder)
    differences = result.compare(first, second, where=o.selection(where))
    chosen = o.names(measures) or []
    for name in chosen:
        if name not in set(differences["measure"]):
            raise unknown("measure", name, differences["measure"], "--measures")
    if format in ("csv", "json"):
        shown = differences[differences["measure"].isin(chosen or PAIRED_MEASURES)]
        o.show(export(shown, format))
    else:
        shown = differences[differences["measure"].isin(chosen or MEASURES_COMPARED)]
        o.show(render([comparison_table(shown, first, second, StoredRun(folder).names)], format))
    _warn_if_partial(result)


def plot(
    folder: o.Folder,
    kind: Annotated[
        str,
        typer.Argument(
            metavar="[KIND]",
            help="measures, sweep (a facet grid), heat-map, errors, zip, nested-loop, convergence or published.",
        ),
    ] = "measures",
    out: Annotated[Path | None, o.option("A PNG, SVG or PDF file. Default: DIR/KIND.png.", "FILE")] = None,
    measure: Annotated[str | None, o.option("Default: rb.", "NAME")] = None,
    factor: Annotated[str | None, o.option("The x axis of a sweep.", "NAME")] = None,
    where: o.Where = None,
    rows: Annotated[list[str] | None, o.option("The factors down a facet grid or a heat map.", "NAME[,NAME]")] = None,
    columns: Annotated[list[str] | None, o.option("The factors across it.", "NAME[,NAME]")] = None,
    size: Annotated[str | None, o.option("In inches, or with a unit as in 17x10cm.", "WIDTHxHEIGHT")] = None,
    title: Annotated[str | None, o.option('Another title, or "" for none.', "TEXT")] = None,
    font_size: Annotated[float | None, o.option("In points. Default: 9.", "PT")] = None,
) -> None:
    """Plot a stored run. For `published`, DIR is a folder that `reproduce` wrote."""
    from simstudy.api.reproducing import reproduced_cells
    from simstudy.report.measure_plots import published
    from simstudy.report.plots import figures
    from simstudy.report.style import Canvas, parse_size, save
    from simstudy.runner.stored import StoredRun

    canvas = Canvas(parse_size(size) if size else None, title, font_size)
    options = {"measure": measure, "factor": factor, "rows": o.names(rows), "columns": o.names(columns)}
    if kind != "published":
        drawn = figures(StoredRun(folder), kind, canvas, o.selection(where), **options)
    elif where or any(options.values()):
        raise InputError("the plot published takes no measure, factor, where, rows or columns")
    else:
        drawn = iter([("", published(reproduced_cells(folder), canvas))])
    first = out or folder / f"{kind}.png"
    written: list[Path] = []
    for estimand, figure in drawn:
        word = re.sub(r"[^-\w]+", "_", estimand)
        path = first.with_stem(f"{first.stem}-{word}") if written else first
        if path in written:
            path = path.with_stem(f"{path.stem}-{len(written) + 1}")
        save(figure, path)
        written.append(path)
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
    lower: Annotated[str | None, o.option("The intervals' lower limits, where they are stored.", "COLUMN")] = None,
    upper: Annotated[str | None, o.option("Their upper limits.", "COLUMN")] = None,
    level: Annotated[float, o.option("Of the intervals. Default: 0.95.", "P")] = 0.95,
    null: Annotated[str | None, o.option("The value that power is against. Default: 0.", "NUMBER|COLUMN")] = None,
    out: Annotated[Path | None, o.option("Store it as a run, for table, plot, compare and report.", "DIR")] = None,
    format: o.Format = "text",
    measures: Measures = None,
    reference: Reference = None,
    missing: o.Missing = None,
    encoding: o.Encoding = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
) -> None:
    """Measure estimates that were simulated elsewhere."""
    from simstudy.api.summarising import read_estimates, summarise_table
    from simstudy.runner.external import EstimateColumns

    o.require_format(format)
    factors = o.names(by) or []
    columns = EstimateColumns(estimate, truth, se, method, factors, replicate, df, level, lower, upper, null or 0.0)
    data = read_estimates(file, o.reading(encoding, separator, decimal, sheet, True, missing), columns)
    columns.truth = truth if truth in data else o.value(truth)
    if null and null not in data:
        columns.null = o.value(null)
    result = summarise_table(data, columns, "Estimates", out)
    o.show(result.table(format, measures=o.names(measures), reference=reference))
