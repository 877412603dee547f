"""One yardstick for every published cell: its range given the table's anchors.

The anchors are the calibration cells or, where there are none, all the judged cells. An anchor is given the other
anchors, and must also lie in its plain range, or the whole table could drift unseen. One that is not close anchors
nothing, so that a misprint does not drag the rest with it.
"""

from dataclasses import dataclass

import numpy as np

from simstudy.checking.prediction import Column, Prediction, predict, t_quantile

FALSE_ALARM = 0.01  # for a whole table, if its cells are normal
LOOSE = 2.0  # times the reach, beyond which a cell is off
WANTED_THRESHOLD = 4.1
MOST_POPULATIONS = 60  # that are run unasked; with hundreds of cells no number would reach that threshold
FITS = ["close", "loose", "off"]


@dataclass
class Fit:
    printed: float
    predictions: list[Prediction]  # the first is given the anchors

    @property
    def distance(self) -> float:
        return max(prediction.distance(self.printed) for prediction in self.predictions)

    @property
    def close(self) -> bool:
        return self.distance <= 1

    @property
    def label(self) -> str:
        return "close" if self.close else "loose" if self.distance <= LOOSE else "off"

    @property
    def limits(self) -> tuple[float, float]:
        """Of the printed values that would be close."""
        return (
            max(prediction.centre - prediction.reach for prediction in self.predictions),
            min(prediction.centre + prediction.reach for prediction in self.predictions),
        )

    @property
    def resolution(self) -> float:
        lower, upper = self.limits
        return max(min(self.printed - lower, upper - self.printed), 0.0)


def tail_probability(judged: int) -> float:
    """Bonferroni's share for one side of one cell's range."""
    return FALSE_ALARM / (2 * max(judged, 1))


def threshold(populations: int, judged: int) -> float:
    """Half the width of a plain range, in SDs."""
    return t_quantile(populations - 1, tail_probability(judged)) * np.sqrt(1 + 1 / populations)


def enough_populations(judged: int) -> int:
    return next(
        (count for count in range(3, MOST_POPULATIONS) if threshold(count, judged) <= WANTED_THRESHOLD),
        MOST_POPULATIONS,
    )


def fit_cells(columns: list[Column], judged: list[int], calibration: list[int]) -> dict[int, Fit]:
    """By position. A cell that is undefined in some population has no fit."""
    tail = tail_probability(len(judged))
    defined = [number for number, column in enumerate(columns) if np.isfinite(column.regenerated).all()]
    if not defined:
        return {}
    plain = dict(zip(defined, predict([columns[number] for number in defined], [], tail), strict=True))

    def of_anchor(number: int, anchors: list[int]) -> Fit:
        given = [columns[other] for other in anchors if other != number]
        return Fit(columns[number].printed, [*predict([columns[number]], given, tail), plain[number]])

    fits: dict[int, Fit] = {}
    anchors = [number for number in calibration or judged if number in plain]
    while True:
        fits |= {number: of_anchor(number, anchors) for number in anchors}
        failing = [number for number in anchors if not fits[number].close]
        if not failing:
            break
        worst = max(failing, key=lambda number: fits[number].distance)
        # Where two cells only contradict each other, nothing tells which is wrong.
        rivals = [one for one in failing if of_anchor(worst, [other for other in anchors if other != one]).close]
        anchors = [number for number in anchors if number != worst and number not in rivals]
    others = [number for number in defined if number not in fits]
    predictions = predict([columns[n] for n in others], [columns[n] for n in anchors], tail) if others else []
    return fits | {n: Fit(columns[n].printed, [one]) for n, one in zip(others, predictions, strict=True)}
