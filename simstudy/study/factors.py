"""Factors: constants and swept levels, whose combinations are the scenarios."""

import itertools
import math
import re
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from simstudy.errors import InputError, unknown
from simstudy.language.expressions import factor_value
from simstudy.language.options import Factors, at

MAX_SCENARIOS = 10_000
OUTPUT_COLUMNS = {
    *["population", "replicate", "method", "estimand", "variance_estimator", "estimate", "variance"],
    *["lower", "upper", "truth", "error", "measure", "value", "mcse", "replicates", "failures"],
    *["diagnostic", "diagnostic_mean", "diagnostic_max", "nonzero"],
    *["study", "published", "standing", "reason", "verdict", "row", "column", "difference"],
}


@dataclass
class Factor:
    labels: list[Any]
    values: list[dict[str, Any]]  # for each level, the names that it sets
    swept: bool


def column_for(factor: str, taken: Container[str]) -> str:
    """Some tables have columns of their own, such as `sd`, whose names a factor may have too."""
    return f"${factor}" if factor in taken else factor


def _plain(name: str, given: Any) -> Factor:
    levels = given if isinstance(given, list) else [given]
    if not levels or not all(isinstance(level, str | int | float) for level in levels):
        hint = "For levels that are lists or tables, use labelled levels: label = { name = value }."
        raise InputError("expected a number, a text, or a list of them that is not empty", hint)
    uniform = len({float if type(level) is int else type(level) for level in levels}) == 1
    labels = levels if uniform else [str(level) for level in levels]
    if len(set(labels)) < len(labels):
        raise InputError(f"a level is repeated in {levels}")
    return Factor(labels, [{name: level} for level in levels], isinstance(given, list))


def _labelled(name: str, table: dict[str, Any], chosen: Any) -> Factor:
    if not table:
        raise InputError("this factor has no levels")
    first = next(iter(table.values()))
    for label, level in table.items():
        if not isinstance(level, dict):
            raise InputError("a labelled level is a table, such as { slope = 2 }", place=label)
        if level.keys() != first.keys():
            raise InputError(f"every level must set the same names: {', '.join(first)}", place=label)
    listed = table if chosen is None else chosen if isinstance(chosen, list) else [chosen]
    labels = _plain(name, [str(label) for label in listed]).labels
    for label in labels:
        if label not in table:
            raise unknown("level", label, table)
    return Factor(labels, [{name: label} | table[label] for label in labels], True)


def read_factors(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Factor]:
    """The factors of a study, after `--set`. A factor that the file sweeps keeps its column."""
    for name in changes:
        if name not in table:
            raise unknown("factor", name, table, "--set")
    factors: dict[str, Factor] = {}
    for name, given in table.items():
        with at(f"factors.{name}"):
            if name in OUTPUT_COLUMNS or not re.fullmatch(r"\w+", name):
                hint = "Use letters, digits and _, and not the name of an output column."
                raise InputError(f'a factor cannot be called "{name}"', hint)
            if isinstance(given, dict):
                factor = _labelled(name, given, changes.get(name))
            else:
                factor = _plain(name, changes.get(name, given))
                factor.swept |= isinstance(given, list)
            for other, earlier in factors.items():
                for repeated in factor.values[0].keys() & earlier.values[0].keys():
                    raise InputError(f'"{repeated}" is already set by the factor "{other}"')
            factors[name] = factor
    if (count := math.prod(len(factor.labels) for factor in factors.values())) > MAX_SCENARIOS:
        raise InputError(f"{count} scenarios are more than the limit of {MAX_SCENARIOS}", place="factors")
    return factors


def combinations(factors: dict[str, Factor]) -> Iterator[tuple[dict[str, Any], Factors]]:
    """For each scenario, its swept labels and the value of every `$name`."""
    for choice in itertools.product(*(range(len(factor.labels)) for factor in factors.values())):
        levels = list(zip(factors.items(), choice, strict=True))
        labels = {name: factor.labels[i] for (name, factor), i in levels if factor.swept}
        yield labels, {key: value for (_, factor), i in levels for key, value in factor.values[i].items()}


def substitute(setting: Any, factors: Factors) -> Any:
    """Replace each setting that is exactly `$name`. Expressions bind their own `$name`s as constants."""
    if isinstance(setting, dict):
        result = {}
        for key, value in setting.items():
            with at(str(key)):
                result[key] = substitute(value, factors)
        return result
    if isinstance(setting, list):
        return [substitute(value, factors) for value in setting]
    if isinstance(setting, str) and re.fullmatch(r"\$\w+", setting):
        return factor_value(setting, factors)
    return setting


def choose_levels(
    levels: Mapping[str, list[Any]],
    where: Mapping[str, Any],
    aliases: Mapping[str, Mapping[str, Any]] | None = None,
    families: Mapping[str, str] | None = None,
) -> dict[str, list[Any]]:
    """`levels`, cut down to those that `where` names. The number 0.1 also names the label "0.10".

    `families` has, for each level of an estimand's `by`, the label that names them all.
    """
    chosen = dict(levels)
    for name, given in where.items():
        if name not in levels:
            raise unknown("name", name, levels)
        texts = given if isinstance(given, list) else [given]
        labels = families if families and name == "estimand" else {}
        known = [*levels[name], *labels.values()]
        found = [level for text in texts for level in _named(name, known, text, (aliases or {}).get(name, {}))]
        if labels:
            found = [level for own in found for level in levels[name] if own in (level, labels.get(level))]
        chosen[name] = list(dict.fromkeys(found))
    return chosen


def _named(name: str, levels: list[Any], given: Any, aliases: Mapping[str, Any]) -> Iterator[Any]:
    """Commas separate levels, except those that are part of one."""
    pieces = str(given).split(",")
    while pieces:
        for count in range(len(pieces), 0, -1):
            text = ",".join(pieces[:count])
            exact = {**aliases, **{str(level): level for level in levels}}
            if found := [exact[own] for own in (text, text.strip()) if own in exact]:
                yield found[0]
                break
        else:
            yield find_level(name, levels, text.strip())
        del pieces[:count]


def find_level(name: str, levels: list[Any], given: Any) -> Any:
    def number(value: Any) -> Any:
        try:
            return float(f"{float(value):.12g}")
        except ValueError:
            return value.lower() if value.lower() in ("true", "false") else value

    for same in (lambda level: str(level) == str(given), lambda level: number(str(level)) == number(str(given))):
        for level in filter(same, levels):
            return level
    raise unknown(name.replace("_", " "), str(given), map(str, levels))
