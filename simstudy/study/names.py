"""What tables, plots and the report call a study's factors, methods and levels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.language.options import Factors, Options, at
from simstudy.study.factors import find_level


class DisplayName(Options):
    name: str | None = None
    levels: dict[str, str] = {}


def parse_display_name(given: Any, factors: Factors) -> DisplayName:
    return DisplayName.parse({"name": given} if isinstance(given, str) else given, factors)


def resolve_names(
    given: Mapping[str, DisplayName], levels: Mapping[str, list[Any]], partial: bool
) -> dict[str, dict[str, Any]]:
    """As a manifest holds them. A run that is `partial` may lack some of the levels that have names."""
    resolved = {}
    for dimension, display in given.items():
        if dimension not in levels:
            raise unknown("name", dimension, levels, "names")
        named = {}
        with at(f"names.{dimension}"):
            for label, text in display.levels.items():
                try:
                    named[_key(find_level(dimension, levels[dimension], label))] = text
                except InputError:
                    if not partial:
                        raise
            shown = [named.get(_key(level), str(level)) for level in levels[dimension]]
            if len(set(shown)) < len(shown) or not all(map(str.strip, named.values())):
                raise InputError("each level needs a name of its own")
        resolved[dimension] = {"name": display.name, "levels": named}
    return resolved


def with_families(given: Mapping[str, DisplayName], families: Mapping[str, str]) -> Mapping[str, DisplayName]:
    """The name of an estimand with `by` passes to its levels, unless they have their own."""
    if "estimand" not in given or not families:
        return given
    named = given["estimand"].levels
    inherited = {label: named[own] + label.removeprefix(own) for label, own in families.items() if own in named}
    levels = inherited | {label: text for label, text in named.items() if label not in families.values()}
    return {**given, "estimand": given["estimand"].changed(levels=levels)}


def _key(level: Any) -> str:
    """Equal for 1 and 1.0, since a whole number among fractions is stored as a float."""
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def plain_level(level: Any) -> str:
    """Without the last digits that arithmetic leaves in a number such as 0.7 + 0.1."""
    return f"{level:.12g}" if isinstance(level, float) else str(level)


def tidy_numbers(text: str) -> str:
    return re.sub(r"\d*\.\d{13,}(e[-+]\d+)?", lambda found: plain_level(float(found[0])), text)


def listed(words: Sequence[str], conjunction: str = "and") -> str:
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else "".join(words)


class Names:
    def __init__(self, stored: Mapping[str, Any], levels: Mapping[str, list[Any]]) -> None:
        self._stored = stored
        self._levels: dict[str, dict[Any, str]] = {}
        for dimension, own in levels.items():
            plain = [plain_level(level) for level in own]
            if len(set(plain)) < len(plain):
                plain = list(map(str, own))
            named = stored.get(dimension, {}).get("levels", {})
            self._levels[dimension] = {
                level: named.get(_key(level), text) for level, text in zip(own, plain, strict=True)
            }

    def of(self, dimension: str) -> str:
        return self._stored.get(dimension, {}).get("name") or dimension.replace("variance_estimator", "variance")

    def level(self, dimension: str, level: Any) -> str:
        return self._levels.get(dimension, {}).get(level) or plain_level(level)

    def scenario(self, levels: Mapping[str, Any]) -> str:
        return ", ".join(f"{self.of(name)} = {self.level(name, level)}" for name, level in levels.items())

    def shown(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With every label as it is printed."""
        columns = {name: [self.level(name, own) for own in frame[name]] for name in self._levels if name in frame}
        return frame.assign(**{name: pd.Series(own, frame.index, dtype=object) for name, own in columns.items()})

    def aliases(self) -> dict[str, dict[str, Any]]:
        """Each level by its printed name."""
        return {dimension: {text: level for level, text in own.items()} for dimension, own in self._levels.items()}
