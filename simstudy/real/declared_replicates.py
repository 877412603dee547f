"""A real sample's replicate weights: their columns, and the scale that their type implies."""

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from simstudy.errors import InputError, unknown

TYPES = ["brr", "fay=RHO", "jk1", "jk2", "jkn", "bootstrap", "successive-difference", "acs"]
_FAR = 4  # times the full weights' total, which no set's total is


def parse_scale(given: Any) -> list[float]:
    """Numbers or fractions, in a list or with commas between them."""
    entries = given.split(",") if isinstance(given, str) else given if isinstance(given, list) else [given]
    try:
        return [float(Fraction(entry)) for entry in entries if entry is not None]
    except (ValueError, TypeError, ArithmeticError):
        raise InputError(f"expected a number such as 0.05 or 4/80, not {given!r}", place="--replicate-scale") from None


def replicate_factors(names: list[str], replicates: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """(sets, units) for the units that have a weight, and any notes."""
    weighted = weights > 0
    for name, values in zip(names, replicates, strict=True):
        if not np.isfinite(values[weighted]).all():
            raise InputError(f'"{name}" is missing or infinite in row {np.argmax(weighted & ~np.isfinite(values)) + 1}')
    notes = []
    if len(stems := list(dict.fromkeys(re.sub(r"\d+", "#", name) for name in names))) > 1:
        notes.append(f"The replicate weights have names of several forms: {', '.join(stems[:4])}. Check the pattern.")
    factors = replicates[:, weighted]
    means = factors.mean(axis=0)
    if np.abs(means - 1).mean() < min(np.abs(means / weights[weighted] - 1).mean(), 0.5):
        notes.append("Each row's replicate weights have a mean near 1, so they are read as factors on its full weight.")
    elif (beyond := np.nan_to_num(replicates[:, ~weighted]).any(axis=0)).any():
        raise InputError(
            f"row {np.flatnonzero(~weighted)[beyond][0] + 1} has replicate weights, but its full weight is 0"
        )
    else:
        factors /= weights[weighted]
    for name, share in zip(names, factors @ weights[weighted] / weights.sum(), strict=True):
        if not 1 / _FAR < share < _FAR:
            problem = f'"{name}" adds up to {share:.3g} times the full weights, so it is no replicate of them'
            raise InputError(problem, "Check the pattern, and the column in --weights.")
    return factors, notes


def replicate_coefficients(factors: np.ndarray, kind: str | None, scale: Sequence[float]) -> np.ndarray:
    """Of each set's squared deviation."""
    count = len(factors)
    if not kind and not scale:
        hint = f"The file's documentation gives it. --replicate-type takes {', '.join(TYPES)}."
        raise InputError("replicate weights need --replicate-scale or --replicate-type", hint)
    if len(scale) not in (0, 1, count) or not all(0 < one < np.inf for one in scale):
        raise InputError(f"expected one positive number, or {count}", place="--replicate-scale")
    given = np.broadcast_to(scale, count) if scale else None
    if given is not None and (kind or "other").lower() in ("other", "fay", "jkn"):
        return given
    implied = np.broadcast_to(_of_type(str(kind), factors), count)
    if given is not None and not np.allclose(given, implied, rtol=1e-3):
        raise InputError(f"--replicate-type {kind} has the scale {implied[0]:.6g}", "Give only one of the two.")
    return implied


def _of_type(kind: str, factors: np.ndarray) -> np.ndarray | float:
    count, name = len(factors), kind.lower().replace("_", "-")
    scales = {"brr": 1 / count, "jk1": (count - 1) / count, "jk2": 1.0, "bootstrap": 1 / (count - 1)}
    scales |= dict.fromkeys(["successive-difference", "acs", "sdr"], 4 / count)
    if name in scales:
        return scales[name]
    if fay := re.fullmatch(r"fay=(0?\.\d+|0)", name):
        return 1 / (count * (1 - float(fay[1])) ** 2)
    if name == "fay":
        raise InputError("Fay's method needs its ρ", "Write it as in fay=0.5.", "--replicate-type")
    if name != "jkn":
        raise unknown("type", kind, TYPES, "--replicate-type")
    # The rest of the deleted cluster's stratum is raised by n/(n − 1), whose inverse is the set's scale.
    gains = factors.max(axis=1, keepdims=True)
    plain = np.isclose(factors, gains, rtol=1e-3) | np.isclose(factors, 1, rtol=1e-3) | (factors == 0)
    if not plain.all() or (gains < 1.0001).any():
        hint = "Give each set's (n − 1)/n, in the order of the columns, with --replicate-scale."
        raise InputError("these weights do not show how many clusters each stratum has", hint, "--replicate-type")
    return 1 / gains[:, 0]
