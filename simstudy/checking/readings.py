"""Other readings of a paper than its study's own."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from simstudy.checking.published import PublishedCell
from simstudy.errors import InputError, counted
from simstudy.study.schema import OtherReading


def cells_as_read(cells: list[PublishedCell], reading: OtherReading) -> list[PublishedCell]:
    """What the study's own reading does not match is judged afresh."""
    cells = [replace(cell, standing="predicted", reason="") if cell.standing == "unmatched" else cell for cell in cells]
    for pair in reading.exchange:
        first, second = (_having(cells, labels) for labels in pair)
        if not first or first.keys() != second.keys():
            raise InputError(f"{pair[0]} and {pair[1]} do not name cells that pair off", place="exchange")
        for rest in first:
            one, other = cells[first[rest]], cells[second[rest]]
            cells[first[rest]] = replace(one, published=other.published, decimals=other.decimals)
            cells[second[rest]] = replace(other, published=one.published, decimals=one.decimals)
    return cells


def _having(cells: list[PublishedCell], labels: dict[str, Any]) -> dict[frozenset[tuple[str, str]], int]:
    """The positions of the cells with these labels, by their other labels."""
    wanted = {(name, str(level)) for name, level in labels.items()}
    described = [frozenset([*cell.labels.items(), ("measure", cell.measure)]) for cell in cells]
    return {own - wanted: position for position, own in enumerate(described) if own >= wanted}


def describe_readings(readings: dict[str, OtherReading], chosen: str | None) -> Iterator[str]:
    for name, reading in readings.items():
        cost = counted(reading.choices, "free choice") + (
            f", the best of {reading.tried} tried" if reading.tried else ""
        )
        if chosen is None:
            yield f"Another reading, --reading {name} ({cost}): {reading.text}"
        elif name == chosen:
            among = (
                f"It is 1 of {len(readings) + 1} in this study, and overrides the inferred settings that it changes."
            )
            yield f"This reading ({cost}): {reading.text} {among}"
