"""Writing published tables beside regenerated ones, and reading their cells back."""

import shlex
from pathlib import Path

import pandas as pd

from simstudy.api.checks import Check, Overrides, cells_frame, judge_published, write_file
from simstudy.api.fresh_runs import FreshRunner
from simstudy.checking.page import papers_page
from simstudy.errors import InputError
from simstudy.files.export import export
from simstudy.report.formats import render
from simstudy.report.page import set_arguments


def reproduce(paper: str | None, out: Path, overrides: Overrides, runner: FreshRunner) -> Check:
    """As `check`, and write each table as Markdown and CSV, and one report of them all."""
    findings = judge_published(paper, overrides, runner)
    for agreement in findings.agreements:
        write_file(out / f"{agreement.study}.md", render(agreement.tables, "markdown"))
        if agreement.cells:
            cells = cells_frame(agreement.cells).round(6)
            write_file(out / f"{agreement.study}.cells.csv", export(cells, "csv"))
    write_file(out / "report.html", papers_page(findings, _command(paper, overrides)))
    return Check(findings.cells, findings.claims, findings.tables)


def _command(paper: str | None, overrides: Overrides) -> str:
    words = ["simstudy", "reproduce"]
    if paper:
        words.append(paper)
    if overrides.seed is not None:
        words.append(f"--seed={overrides.seed}")
    if overrides.populations is not None:
        words.append(f"--populations={overrides.populations}")
    words += [f"--set={argument}" for argument in set_arguments(overrides.changes)]
    return shlex.join(words)


def reproduced_cells(folder: Path) -> pd.DataFrame:
    """The cells that `reproduce` wrote under a folder."""
    paths = sorted(folder.rglob("*.cells.csv"))
    if not paths:
        raise InputError("it holds no published cells", "Give a folder that simstudy reproduce wrote.", str(folder))
    return pd.concat(map(pd.read_csv, paths), ignore_index=True)
