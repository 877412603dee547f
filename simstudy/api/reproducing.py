"""Writing published tables beside regenerated ones, and reading their cells back."""

import shlex
from pathlib import Path

import pandas as pd

from simstudy.api.checks import Check, Overrides, as_check, cells_frame, judge_published, write_file
from simstudy.api.fresh_runs import FreshRunner
from simstudy.checking.page import index_page, papers_page
from simstudy.errors import InputError
from simstudy.files.export import export
from simstudy.report.formats import render
from simstudy.report.page import set_arguments


def reproduce(paper: str | None, out: Path, overrides: Overrides, runner: FreshRunner) -> Check:
    """As `check`, and write each table as Markdown and CSV, an index, and one report of them all."""
    findings = judge_published(paper, overrides, runner)
    for agreement in findings.agreements:
        write_file(out / agreement.file("md"), render(agreement.tables, "markdown"))
        if agreement.cells:
            # Those of another reading stay out of the plot of all cells.
            name = agreement.file("csv" if agreement.reading else "cells.csv")
            write_file(out / name, export(cells_frame(agreement.cells).round(6), "csv"))
    command = _command(paper, overrides)
    write_file(out / "index.md", index_page(findings, command))
    write_file(out / "report.html", papers_page(findings, command))
    return as_check(findings)


def _command(paper: str | None, overrides: Overrides) -> str:
    words = ["simstudy", "reproduce"]
    if paper:
        words.append(paper)
    if overrides.seed is not None:
        words.append(f"--seed={overrides.seed}")
    if overrides.populations is not None:
        words.append(f"--populations={overrides.populations}")
    if overrides.reading:
        words.append(f"--reading={overrides.reading}")
    words += [f"--set={argument}" for argument in set_arguments(overrides.changes)]
    return shlex.join(words)


def reproduced_cells(folder: Path) -> pd.DataFrame:
    """The cells that `reproduce` wrote under a folder."""
    paths = sorted(folder.rglob("*.cells.csv"))
    if not paths:
        raise InputError("it holds no published cells", "Give a folder that simstudy reproduce wrote.", str(folder))
    return pd.concat(map(pd.read_csv, paths), ignore_index=True)
