"""What a reader of tables is told: the user's settings, and what the study does with each column."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any, Literal

from simstudy.errors import LISTED_NAMES, NEAR_NAME, InputError

DEFAULT_MARKERS = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "."]
OTHER_COLUMNS = "*"
Markers = dict[str, list[str]]  # of a gap, by column


def parse_markers(given: Any) -> Markers:
    """From a list for all columns, or a table of lists by column."""
    if given is None:
        return {}
    markers = {}
    for name, listed in (given if isinstance(given, Mapping) else {OTHER_COLUMNS: given}).items():
        entries = listed if isinstance(listed, list | tuple) else [listed]
        if not all(isinstance(entry, str | int | float) for entry in entries):
            raise InputError(f'expected a list such as ["NA", -9], or a table of them by column, not {given!r}')
        markers[str(name)] = [str(entry).strip() for entry in entries if str(entry).strip()]
    return markers


@dataclass(frozen=True)
class Reading:
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    value_labels: bool = True
    missing: Markers = field(default_factory=dict)
    given_as: Literal["key", "flag", "argument"] = "key"  # so that a hint names what this user can set

    def markers(self, column: str, default: Sequence[str]) -> Sequence[str]:
        return self.missing.get(column, self.missing.get(OTHER_COLUMNS, default))

    def setting(self, key: str, value: str) -> str:
        if self.given_as == "flag":
            return f"--{key} {shlex.quote(value)}"
        return f"population.{key} = {_quoted(value)}" if self.given_as == "key" else f"{key}={_quoted(value)}"

    def marker_setting(self, column: str, markers: Sequence[str]) -> str:
        if self.given_as == "flag":
            text = shlex.quote(f"{column}={','.join(markers)}")
            # In quotes always, so that a full stop after it is not taken for a marker.
            return f"--missing {text}" if text.startswith("'") else f"--missing '{text}'"
        if self.given_as == "key":
            return f"population.missing = {{ {_quoted(column)} = {_quoted(markers)} }}"
        return f"missing={_quoted({column: markers})}"

    @property
    def codes_setting(self) -> str:
        forms = {"key": "population.value_labels = false", "flag": "--no-value-labels"}
        return forms.get(self.given_as, "value_labels=False")


def _quoted(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


@dataclass
class Roles:
    """Only these columns are read. Where one could be numbers or text, its role decides."""

    names: set[str] = field(default_factory=set)
    numbers: set[str] = field(default_factory=set)  # computed with
    identifiers: set[str] = field(default_factory=set)  # whose values tell groups apart
    terms: set[str] = field(default_factory=set)  # bare in a formula, so a slope if numbers and else a category
    literals: dict[str, set[str | float]] = field(default_factory=dict)  # that each is compared with
    pattern: str | None = None  # of the names of further columns of numbers
    everything: bool = False  # a plug-in may read any column
    optional: set[str] = field(default_factory=set)  # the names that the file need not have
    ranked: set[str] = field(default_factory=set)  # compared with another column by their order

    def __or__(self, other: "Roles") -> "Roles":
        compared = self.literals.keys() | other.literals.keys()
        return Roles(
            self.names | other.names,
            self.numbers | other.numbers,
            self.identifiers | other.identifiers,
            self.terms | other.terms,
            {name: self.literals.get(name, set()) | other.literals.get(name, set()) for name in compared},
            self.pattern or other.pattern,
            self.everything or other.everything,
            self.optional | other.optional,
            self.ranked | other.ranked,
        )

    def matching(self, header: Sequence[str]) -> list[str]:
        """Whole names, if several match so, and otherwise parts of names."""
        if self.pattern is None:
            return []
        whole = [name for name in header if re.fullmatch(self.pattern, name)]
        return whole if len(whole) > 1 else [name for name in header if re.search(self.pattern, name)]

    def select(self, header: Sequence[str]) -> list[str]:
        """If a name is wrong, also the columns that its error will suggest."""
        chosen = set(header) if self.everything else self.names.intersection(header).union(self.matching(header))
        folded = {name.lower(): name for name in header}
        for name in self.names.difference(header, self.optional):
            chosen.update(
                header[:LISTED_NAMES], map(folded.__getitem__, get_close_matches(name.lower(), folded, 3, NEAR_NAME))
            )
        return [name for name in header if name in chosen] or list(header[:1])

    def quoted(self, name: str) -> set[str]:
        return {literal for literal in self.literals.get(name, ()) if isinstance(literal, str)}

    @property
    def words(self) -> set[str]:
        """All that the study expects to find in the file."""
        return self.names.union(*map(self.quoted, self.literals))
