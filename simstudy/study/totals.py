"""Reading the data files of known totals that a study's calibrations name."""

from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.errors import InputError
from simstudy.files.column import shown
from simstudy.files.reading import DEFAULT_MARKERS, OTHER_COLUMNS, Reading, Roles
from simstudy.files.tables import read_table
from simstudy.language.identity import digest_of
from simstudy.language.options import at
from simstudy.methods.weighting.calibration import Calibration
from simstudy.methods.weighting.known_totals import KnownTotals

COLUMNS = ["variable", "level", "total"]


class TotalsReader:
    """Puts each file's totals in place of its name. A file is read once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._read: dict[str, KnownTotals] = {}

    @property
    def digests(self) -> dict[str, str]:
        return {name: digest_of(totals) for name, totals in self._read.items()}

    def __call__(self, setting: Any) -> Any:
        if isinstance(setting, list):
            return [self(entry) for entry in setting]
        if not isinstance(setting, dict):
            return setting
        result = {}
        for key, value in setting.items():
            with at(key):
                calibrates = key == "totals" and Calibration.kind in (setting.get("impute"), setting.get("step"))
                names_file = calibrates and isinstance(value, str) and bool(Path(value).suffix)
                result[key] = self._of_file(value) if names_file else self(value)
        return result

    def _of_file(self, name: str) -> KnownTotals:
        if name not in self._read:
            try:
                self._read[name] = KnownTotals.parse(_entries(self._folder / name), from_file=True)
            except InputError as error:
                hint = "" if "population." in error.hint else error.hint
                raise InputError(f"{name}: {error.problem}", hint) from None
        return self._read[name]


def _entries(path: Path) -> dict[str, Any]:
    """A row without a level is the total of a number, or the population's size.

    R writes NA there. So that is a level only where the variable has other rows.
    """
    roles = Roles(set(COLUMNS), numbers={"total"}, identifiers={"variable", "level"})
    table = read_table(path, Reading(missing={OTHER_COLUMNS: []}), roles)
    if lacking := [name for name in COLUMNS if name not in table.columns]:
        raise InputError(f'it has no column "{lacking[0]}"', "A file of totals has variable, level and total.")
    rows = table.frame[COLUMNS]
    alone = ~rows["variable"].duplicated(keep=False)
    rows = rows.assign(level=rows["level"].mask(alone & rows["level"].isin(DEFAULT_MARKERS)))
    entries: dict[str, Any] = {}
    for number, (variable, level, total) in enumerate(rows.itertuples(index=False), 1):
        if pd.isna(variable) or pd.isna(total) or isinstance(total, str):
            raise InputError(f"row {number} needs a variable, and a number as its total")
        name, earlier = shown(variable), entries.get(shown(variable))
        if earlier is not None and (pd.isna(level) or not isinstance(earlier, dict) or shown(level) in earlier):
            raise InputError(f'row {number} gives a total of "{name}" for the second time')
        entries[name] = float(total) if pd.isna(level) else (earlier or {}) | {shown(level): float(total)}
    return entries
