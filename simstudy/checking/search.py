"""Looking for the values of some factors at which a table's calibration cells are close."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.checking.fit import fit_cells
from simstudy.checking.prediction import Column
from simstudy.errors import InputError

PASSES = 3
STEPS = 10  # at the most, across a range in one pass
ENOUGH_VALUES = 4  # of a factor that fit, for its grid to be fine enough
MOST_SETTINGS = 500  # in one pass
Setting = tuple[Any, ...]  # a value of each factor


@dataclass
class Trial:
    setting: Setting
    means: np.ndarray  # of every published cell
    distance: float  # of the furthest calibration cell, where 1 is the limit of close
    misfit: float  # −2 log likelihood, as if the calibration cells were independent

    @classmethod
    def of(cls, setting: Setting, columns: list[Column], calibration: list[int]) -> "Trial":
        """It reads the printed values of the calibration cells alone."""
        means = np.array([column.regenerated.mean() for column in columns])
        used = [columns[number] for number in calibration]
        everyone = list(range(len(used)))
        fits = fit_cells(used, everyone, everyone)
        if len(fits) < len(used):
            return cls(setting, means, math.inf, math.inf)
        variances = np.array([column.regenerated.var(ddof=1) + column.unit**2 / 12 for column in used])
        errors = np.array([column.printed for column in used]) - means[calibration]
        misfit = (errors**2 / variances + np.log(variances)).sum()
        return cls(setting, means, float(max(fit.distance for fit in fits.values())), float(misfit))

    @property
    def fits(self) -> bool:
        return self.distance <= 1


@dataclass
class Range:
    low: float
    high: float

    def grid(self) -> list[float]:
        """Its ends, and round numbers between them."""
        least = (self.high - self.low) / STEPS
        power = math.floor(math.log10(least))
        step = next(size * 10.0**power for size in (1, 2, 5, 10) if size * 10.0**power >= least * (1 - 1e-9))
        multiples = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        values = sorted({self.low, self.high, *(round(number * step, -power) for number in multiples)})
        return [int(value) if value == int(value) else value for value in values]


def parse_range(name: str, given: Any) -> Range | list[Any]:
    if isinstance(given, list):
        return list(dict.fromkeys(given))
    try:
        low, high = map(float, str(given).split(":"))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f'expected {name}=LOW:HIGH with LOW below HIGH, or {name}=V1,V2, not "{given}"', "", "--vary")
    return Range(low, high)


class Search:
    """A grid over all the factors, made finer around the settings that fit while few of them do."""

    def __init__(self, ranges: dict[str, Range | list[Any]]) -> None:
        self.ranges = ranges
        self.trials: list[Trial] = []
        self._passes = 0

    @property
    def fitting(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.fits]

    @property
    def best(self) -> Trial:
        return min(self.fitting or self.trials, key=lambda trial: trial.misfit)

    def values(self, position: int, trials: list[Trial]) -> list[Any]:
        return list(dict.fromkeys(trial.setting[position] for trial in trials))

    def next_settings(self) -> list[Setting]:
        """Empty when the search is over."""
        self._passes += 1
        if self._passes > PASSES or not self._coarse():
            return []
        axes = [self._axis(position, given) for position, given in enumerate(self.ranges.values())]
        if (count := math.prod(map(len, axes))) > MOST_SETTINGS:
            raise InputError(f"{count:,} settings are more than the limit of {MOST_SETTINGS}", "List fewer.", "--vary")
        tried = {trial.setting for trial in self.trials}
        return [setting for setting in itertools.product(*axes) if setting not in tried]

    def _axis(self, position: int, given: Range | list[Any]) -> list[Any]:
        if not isinstance(given, Range):
            return given
        if not self.trials:
            return given.grid()
        promising = self.values(position, self.fitting or [self.best])
        if len(promising) >= ENOUGH_VALUES:
            return promising
        tried = self.values(position, self.trials)
        low = max((value for value in tried if value < min(promising)), default=given.low)
        high = min((value for value in tried if value > max(promising)), default=given.high)
        return Range(low, high).grid()

    def _coarse(self) -> bool:
        positions = [position for position, given in enumerate(self.ranges.values()) if isinstance(given, Range)]
        return not self.trials or any(len(self.values(own, self.fitting)) < ENOUGH_VALUES for own in positions)
