"""The report that sets published tables beside regenerated ones, and the index of their pages."""

from urllib.parse import quote

import pandas as pd

from simstudy.checking.agreement import Findings
from simstudy.checking.tables import FIT_COLUMNS, RESOLUTION, fit_counts
from simstudy.report.formats import markdown_escape
from simstudy.report.measure_plots import published
from simstudy.report.page import Block, image_block, render_page, table_blocks
from simstudy.report.style import Canvas


def papers_page(findings: Findings, command: str) -> str:
    summary = table_blocks(findings.closing_table)
    if findings.cells:
        figure = published(pd.DataFrame(findings.cells), Canvas())
        summary.append(image_block(figure))
    sections = {"Summary": summary}
    for agreement in findings.agreements:
        sections[agreement.name] = [block for table in agreement.tables for block in table_blocks(table)]
    sections["To repeat it"] = [Block("code", command)]
    return render_page("Published tables beside regenerated ones", sections)


def index_page(findings: Findings, command: str) -> str:
    headings = ["Page", "Disagree", *(heading for (heading,) in FIT_COLUMNS), "Claims that hold"]
    lines = ["# Published tables beside regenerated ones", "", markdown_escape(f"Written by: {command}"), ""]
    lines += [f"| {' | '.join(headings)} |", f"| :-- |{' --: |' * (len(headings) - 1)}"]
    for agreement in findings.agreements:
        link = f"[{markdown_escape(agreement.title)}]({quote(agreement.file('md'))})"
        failing = sum(cell["verdict"] == "disagrees" for cell in agreement.cells)
        holding = sum(claim["verdict"] == "holds" for claim in agreement.claims)
        claims = f"{holding} of {len(agreement.claims)}" if agreement.claims else ""
        entries = [link, failing if agreement.cells else "", *fit_counts(agreement.cells), claims]
        lines.append(f"| {' | '.join(map(str, entries))} |")
    legend = f"Only judged cells can disagree. All but confidential ones have a fit. {RESOLUTION}"
    return "\n".join([*lines, "", legend, ""])
