"""The report that sets published tables beside regenerated ones."""

from collections.abc import Sequence

import pandas as pd

from simstudy.checking.agreement import Agreement
from simstudy.report.measure_plots import published
from simstudy.report.page import Block, image_block, render_page, table_blocks
from simstudy.report.tables import Table


def papers_page(agreements: Sequence[Agreement], closing: Sequence[Table], command: str) -> str:
    cells = pd.DataFrame([cell for agreement in agreements for cell in agreement.cells])
    sections = {"Summary": [block for table in closing for block in table_blocks(table)]}
    sections["Summary"] += [image_block(published(cells))] if len(cells) else []
    for agreement in agreements:
        sections[agreement.study] = [block for table in agreement.tables() for block in table_blocks(table)]
    return render_page(
        "Published tables beside regenerated ones", sections | {"To repeat it": [Block("code", command)]}
    )
