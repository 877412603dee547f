"""What a user should know of a column that the study uses, where the file leaves its meaning open."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from simstudy.files.column import Column, shown
from simstudy.files.reading import OTHER_COLUMNS, Reading, Roles

_COULD_BE_ANSWERS = ["NA", "N/A", "n/a", "NULL"]
_LIKE_GAPS = r"(?i)n\.?/?a\.?|nan|null|missing|<na>|\?|-+|\.+"


def notes_on(name: str, column: Column, reading: Reading, roles: Roles) -> Iterator[str]:
    markers_named = not reading.missing.keys().isdisjoint([name, OTHER_COLUMNS])
    if column.numeric:
        yield from _of_numbers(name, column, reading, roles)
        return
    levels = sorted(column.values.dropna().unique().tolist())
    found = column.markers_found()
    if not markers_named and not column.labels:
        if answers := [marker for marker in found if marker in _COULD_BE_ANSWERS]:
            setting = reading.marker_setting(name, [marker for marker in found if marker != answers[0]])
            yield f'"{answers[0]}" in "{name}" is read as a gap. If it is an answer, set {setting}.'
        if gaps := [level for level in levels if re.fullmatch(_LIKE_GAPS, level)]:
            setting = reading.marker_setting(name, found + gaps)
            yield f'"{gaps[0]}" in "{name}" is read as a level. If it is a gap, set {setting}.'
    if alike := _spelt_alike(levels):
        more = f", and {len(alike) - 3} more" if len(alike) > 3 else ""
        listed = "; ".join(" and ".join(f'"{level}"' for level in group) for group in alike[:3])
        yield f'"{name}" has levels that differ only in case or spacing, and are kept apart: {listed}{more}.'
    if name in roles.terms and column.levels is None and not column.labels and all(map(str.isdigit, levels)):
        yield f'"{name}" holds codes such as "{levels[0]}", so it is a category. For a slope, write I(1*{name}).'


def _spelt_alike(levels: list[str]) -> list[list[str]]:
    groups = defaultdict(list)
    for level in levels:
        groups["".join(level.casefold().split())].append(level)
    return [group for group in groups.values() if len(group) > 1]


def _of_numbers(name: str, column: Column, reading: Reading, roles: Roles) -> Iterator[str]:
    values = np.unique(column.values.dropna().to_numpy(float))
    if name in roles.identifiers:
        if np.abs(values).max(initial=0) > 2**53:
            yield f'"{name}" has codes too long for numbers, so some may have been merged. Export it as text.'
    elif not column.labels and name not in reading.missing and (codes := _like_missing_codes(values)):
        setting = reading.marker_setting(name, [*column.markers_found(), *map(shown, codes)])
        listed = " and ".join(map(shown, codes))
        yield f'"{name}" has {listed}, far from its other values. If that marks a gap, set {setting}.'


def _like_missing_codes(values: np.ndarray) -> list[float]:
    """Such as -9 among values that are not negative, or 999 far above the rest. They are sorted and distinct."""
    ends = [*values[:4].tolist(), *values[-4:].tolist()]
    codes = sorted({value for value in ends if re.fullmatch(r"-9*[6-9]|-(7+|8+)|9+[6-9]", shown(value))})
    others = values[~np.isin(values, codes)]
    if len(others) < 2:
        return []
    return [code for code in codes if (others[0] >= 0 if code < 0 else code > 3 * others[-1])]
