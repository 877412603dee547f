"""Giving stored columns their meaning, by the user's markers, the value labels, and each column's role."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.errors import InputError, counted, unknown
from simstudy.files.column import Column, DataTable, shown
from simstudy.files.column_notes import notes_on
from simstudy.files.reading import OTHER_COLUMNS, Reading, Roles
from simstudy.files.stored import Labels, StoredText, StoredValues
from simstudy.files.text_columns import TextColumns, marker_numbers

_LOGICAL = [("FALSE", "TRUE"), ("False", "True"), ("false", "true"), ("F", "T")]


def interpret(stored: StoredText | StoredValues, reading: Reading, roles: Roles) -> DataTable:
    for name in reading.missing.keys() - {OTHER_COLUMNS, *stored.header}:
        raise unknown("column", name, stored.header, "missing")
    roles = replace(roles, numbers=roles.numbers.union(roles.matching(stored.header)))
    table = DataTable(stored.header, {})
    if isinstance(stored, StoredText):
        text = TextColumns(stored, reading, roles)
        columns = {name: text.column(name) for name in stored.columns}
        table.notes += dict.fromkeys(text.notes)
        if lines := stored.empty_lines:
            rows = f"{counted(len(lines), 'row')} with no value, first on line {lines[0]}"
            table.notes.append(f"Left out: {rows}. To keep a unit that has none, write NA in its row.")
        if guess := stored.guessed_encoding:
            table.guessed_encoding = guess
            other = reading.setting("encoding", "cp1250" if guess == "cp1252" else "cp1252")
            table.notes.append(f"It is not Unicode, and is read as {guess}. To name another encoding, set {other}.")
    else:
        columns = {name: _of_values(stored, name, reading) for name in stored.columns}
        table.notes += [note for name, note in stored.doubts.items() if name in roles.names - roles.identifiers]
    for name, column in columns.items():
        _mark_gaps(column, reading.markers(name, []))
        if isinstance(stored, StoredValues) and column.labels and reading.value_labels:
            table.notes += _apply_labels(name, column, name in stored.catalogued, reading, roles)
        if not column.numeric and (name in roles.numbers or roles.literals.get(name, set()) - roles.quoted(name)):
            _to_numbers(name, column, reading, roles)
        if name in roles.ranked and not column.numeric and (column.shows_labels or column.levels):
            hint = f"Compare its codes, which {reading.codes_setting} gives for a file."
            raise InputError(f'"{name}" is a category, which would be compared with another by the alphabet', hint)
        if name in roles.names:
            _refuse_quoted_markers(name, column, reading, roles)
            table.notes += notes_on(name, column, reading, roles)
        table.columns[name] = column
    return table


def _of_values(stored: StoredValues, name: str, reading: Reading) -> Column:
    column = Column(stored.columns[name], labels=stored.labels.get(name, {}), levels=stored.levels.get(name))
    if (declared := stored.declared_gaps.get(name)) is None:
        return column
    if name in reading.missing:
        # The column's own list replaces the file's. Stata's .a and its like are no numbers, so they stay gaps.
        values = pd.to_numeric(declared, errors="coerce").dropna() if column.numeric else declared
        column.values = column.values.fillna(values)
        declared = declared.drop(values.index)
    column.markers = _described(declared, column.labels)
    return column


def _described(codes: pd.Series, labels: Labels) -> pd.Series:
    return codes.map({code: labels.get(code, shown(code)) for code in codes.unique().tolist()}).astype("string")


def _mark_gaps(column: Column, markers: Sequence[str]) -> None:
    """A marker may name a value, a number however it is written, or a label."""
    if not markers:
        return
    codes = [code for code, label in column.labels.items() if label in markers]
    marked = column.values.isin([*(marker_numbers(markers) if column.numeric else markers), *codes])
    if marked.any():
        described = _described(column.values[marked], column.labels)
        column.markers = pd.concat([column.markers, described]) if len(column.markers) else described
        column.values = column.values.mask(marked)


def _apply_labels(name: str, column: Column, catalogued: bool, reading: Reading, roles: Roles) -> Iterator[str]:
    """Codes that all have labels are a category. Yields the notes."""
    present = sorted(column.values.dropna().unique().tolist())
    labelled = [code for code in present if code in column.labels]
    as_category = name in roles.identifiers and name not in roles.numbers | roles.terms
    if len(labelled) < len(present):
        if labelled and column.numeric and name in roles.names and not as_category:
            listed = ", ".join(f"{shown(code)} = {column.labels[code]}" for code in labelled[:6])
            setting = reading.marker_setting(name, [*column.markers_found(), *map(shown, _outlying(present, labelled))])
            yield (
                f'"{name}" has labels for only some of its values ({listed}), and is read as numbers. '
                f"If it is a category, write C({name}) in formulas. If some are gaps, name them, as in {setting}."
            )
    elif catalogued or len({column.labels[code] for code in present}) < len(present):
        column.levels = present
        if name in roles.names and not catalogued:
            yield f'Some codes of "{name}" share a label. In a formula, each code is a category of its own.'
    elif present:
        column.values, column.shows_labels = column.values.map(column.labels).astype("string"), True


def _outlying(present: list[float], labelled: list[float]) -> list[float]:
    """The labelled codes that are likeliest to be gaps."""
    others = [code for code in present if code not in labelled]
    return [code for code in labelled if code < 0 or code > others[-1]] or labelled


def _to_numbers(name: str, column: Column, reading: Reading, roles: Roles) -> None:
    """Text that the study takes for numbers. TRUE and FALSE, and labels of 0 and 1, have only one such reading."""
    present = set(column.values.dropna().unique())
    if not column.shows_labels:
        if pair := next((pair for pair in _LOGICAL if present <= set(pair)), None):
            column.labels, column.shows_labels = dict(zip([0.0, 1.0], pair, strict=True)), True
        elif name in roles.numbers:
            raise _holds_text(name, column, reading)
    codes = {label: code for code, label in column.labels.items() if label in present}
    if column.shows_labels and set(codes.values()) <= {0, 1}:
        column.values, column.shows_labels, column.levels = column.values.map(codes).astype(float), False, None
    elif name in roles.numbers:
        level = min(present)
        hint = f"Name a level, as in mean({name} == {level!r}), or take the codes with {reading.codes_setting}."
        raise InputError(f'"{name}" holds text, the labels of its codes, where numbers are needed', hint)


def _holds_text(name: str, column: Column, reading: Reading) -> InputError:
    levels = pd.Series(column.values.dropna().unique())
    odd = levels[~levels.str.fullmatch(r"[-+]?([\d.,]*\d([eE][-+]?\d+)?|Inf)")].tolist() or levels.tolist()[:1]
    row = np.argmax(column.values.isin(odd[:1])) + 1
    if len(odd) < min(len(levels), 6):
        setting = reading.marker_setting(name, [*column.markers_found(), *odd])
        hint = f"Mend such cells. If they are gaps, set {setting}."
    else:
        hint = f"Name a level, as in mean({name} == {max(odd)!r}), or I({name} == {max(odd)!r}) in a formula."
    return InputError(f'"{name}" holds text, such as "{odd[0]}" in row {row}, where numbers are needed', hint)


def _refuse_quoted_markers(name: str, column: Column, reading: Reading, roles: Roles) -> None:
    found = column.markers_found()
    for marker in sorted(roles.quoted(name).intersection(found)):
        setting = reading.marker_setting(name, [other for other in found if other not in roles.quoted(name)])
        problem = f'the study takes "{marker}" for a level of "{name}", but it is read as a gap'
        raise InputError(problem, f"Name the markers that are gaps, with {setting}.")
