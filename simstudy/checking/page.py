"""The report that sets published tables beside regenerated ones."""

import pandas as pd

from simstudy.checking.agreement import Findings
from simstudy.report.measure_plots import published
from simstudy.report.page import Block, image_block, render_page, table_blocks


def papers_page(findings: Findings, command: str) -> str:
    summary = table_blocks(findings.closing_table)
    if findings.cells:
        figure = published(pd.DataFrame(findings.cells))
        summary.append(image_block(figure))
    sections = {"Summary": summary}
    for agreement in findings.agreements:
        sections[agreement.study] = [block for table in agreement.tables for block in table_blocks(table)]
    sections["To repeat it"] = [Block("code", command)]
    return render_page("Published tables beside regenerated ones", sections)
