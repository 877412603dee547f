"""Which variables a step reads, found from its options."""

from collections.abc import Iterator
from typing import Any

from simstudy.language.expressions import Expression
from simstudy.language.formulas import Formula
from simstudy.language.options import Options

_NAMING_KEYS = {"classes_of", "mean_within", "same_within", "sources", "variables"}


def variables_in(step: Options) -> list[str]:
    options = ((key, value) for key, value in step.as_dict().items() if key != "response")
    return list(dict.fromkeys(name for key, value in options for name, _ in _read(value, key, smooth=True)))


def moves_in_jumps(step: Options, variable: str) -> bool:
    """Whether the variable stands in a condition, is rounded, or makes classes or categories."""
    found = (pair for key, value in step.as_dict().items() for pair in _read(value, key, smooth=key != "response"))
    return (variable, False) in found


def _read(setting: Any, key: str, smooth: bool) -> Iterator[tuple[str, bool]]:
    """Each variable, and whether it enters smoothly."""
    match setting:
        case Expression():
            yield from ((name, smooth and not setting.jumps_in([name])) for name in setting.variables)
        case Formula():
            for term, reading in zip(setting.terms, setting.readings, strict=True):
                yield from _read(term, key, smooth and not reading.category)
        case Options():
            yield from (pair for name, own in setting.as_dict().items() for pair in _read(own, name, smooth=False))
        case dict():
            yield from _read(list(setting.values()), "", smooth)
        case list():
            yield from (pair for entry in setting for pair in _read(entry, key, smooth))
        case str() if key in _NAMING_KEYS:
            yield setting, key == "variables"
