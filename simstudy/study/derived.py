"""Refusing a derived variable where a study names a variable that must be stored."""

from collections.abc import Collection, Iterator
from typing import Any

from simstudy.errors import InputError
from simstudy.language.expressions import never_imputed
from simstudy.language.options import Options, at
from simstudy.methods.pipeline import Pipeline
from simstudy.plugins.function import PluginOptions
from simstudy.survey.response_tables import ResponseTable

_KEYS = {
    *["strata", "clusters", "proportional_to", "allocation_by", "by", "drop_incomplete", "solve_for"],
    *["mean_within", "same_within", "sources", "items"],
}


def refuse_where_stored(spec: Options, derived: Collection[str]) -> None:
    for table in ("response", "scope"):
        for name in (name for name in getattr(spec, table, {}) if name in derived):
            hint = "It has the gaps and the scope of what it is made from, so name those."
            raise InputError(f'"{name}" is derived, so it cannot be an item or a stage', hint, f"{table}.{name}")
    for place, name in _named(spec, ()):
        if name in derived:
            with at(".".join(place)):
                if place[-1] == "items":
                    raise never_imputed(name)
                hint = "Make a variable for this in [population.variables]."
                raise InputError(f'"{name}" is derived, and this key takes a variable of the data', hint)


def _named(part: Any, place: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    match part:
        case PluginOptions():
            pass
        case Options():
            yield from _named(part.as_dict(), place)
        case ResponseTable():
            yield from _named([part.mechanism, {"items": part.items, "by": part.by}], place)
        case Pipeline():
            for number, step in enumerate(part.steps, 1):
                own = (*place, part.place(number)) if part.place(number) else place
                yield from _named([step, {"items": part.items.get(number)}], own)
        case dict():
            yield from (pair for key, value in part.items() for pair in _named(value, (*place, key)))
        case list() | tuple():
            yield from (pair for entry in part for pair in _named(entry, place))
        case str() if place[-1] in _KEYS:
            yield place, part
