"""Giving a layout the measures that are computed only where they are asked for."""

from collections.abc import Collection
from dataclasses import replace

from simstudy.engine.layout import Layout
from simstudy.study.measures import LAMBDA, ON_REQUEST


def with_measures(layout: Layout, names: Collection[str]) -> Layout:
    """Names of other measures are passed over."""
    intervals = [row for row, cell in enumerate(layout.cells) if cell.variance_estimator and not cell.component]
    added = {name: intervals for name in ON_REQUEST if name in names}
    if LAMBDA in names and "riv" in layout.optional:
        added[LAMBDA] = layout.optional["riv"]
    return replace(layout, optional=layout.optional | added)
