"""A population's columns: floats with NaN for a gap, or text with "" for one, each shaped (copies, units)."""

import numpy as np

from simstudy.errors import InputError

Columns = dict[str, np.ndarray]


def is_gap(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) if values.dtype.kind == "f" else values == ""


def blanked(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return np.where(kept, values, np.nan if values.dtype.kind == "f" else "")


def with_stand_ins(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The others get the value of a unit that is kept, so that whatever can be computed for those can be for all."""
    known = kept & ~is_gap(values)
    return np.where(kept, values, values.flat[np.argmax(known)]) if known.any() else values


class GuardedColumns(Columns):
    """A column that has a refusal is an error when it is asked for by name. `items` and `get` still give it."""

    def __init__(self, columns: Columns) -> None:
        super().__init__(columns)
        self.refusals: dict[str, InputError] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.refusals:
            raise InputError(*self.refusals[name].args)
        return super().__getitem__(name)

    def refuse_gaps(self, name: str, gaps: np.ndarray) -> None:
        """A population must be complete in the columns that a study uses."""
        if count := int(gaps.sum()):
            hint = f'To leave those rows out, add "{name}" to the list drop_incomplete in [population].'
            hint += " If they are not asked it, say who is in [scope]."
            self.refusals[name] = InputError(f'"{name}" is missing in {count} rows of the population', hint)

    def refuse_outside_scope(self, name: str) -> None:
        hint = (
            f"Give what is imputed or estimated the same scope. Or make a variable that all have, in "
            f'[population.variables], as in {name}_or_0 = "where(its condition, {name}, 0)".'
        )
        self.refusals[name] = InputError(f'"{name}" does not apply to all the units that it is used for here', hint)
