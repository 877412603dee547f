"""Groups of like units, in which the respondents stand in for the nonrespondents."""

from functools import reduce

import numpy as np

from simstudy.kernels.counting import normal_scores
from simstudy.kernels.logistic import fit_odds
from simstudy.kernels.sampling import share_out
from simstudy.methods.completed import Completed
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.survey.estimands import Estimand
from simstudy.survey.sample import Sample

BANDS = 8


def cells_of(completed: Completed, estimand: Estimand, classes: list[Grouping]) -> list[Grouping]:
    """From the finest to the whole sample.

    The finest cross the method's classes, the domain, the strata, and bands in which the sampling fraction
    halves. Take-all units have a band of their own: they are often far larger, and respond differently.
    """
    sample = completed.sample

    def in_any_domain() -> tuple[list[Grouping], list[Grouping]]:
        first_stage = sample.draw.stages[0]
        strata = Grouping(first_stage.spread(first_stage.strata), first_stage.strata_count)
        by_class = reduce(Grouping.crossed, classes, one_class(sample))
        by_size = by_class.crossed(_bands(sample))
        # The classes are kept with it, so that no others get their ids.
        return [by_size.crossed(strata), by_size, by_class, one_class(sample)], classes

    cells = completed.shared(("cells", *map(id, classes)), in_any_domain)[0]
    if not estimand.domain_items:  # Or else a nonrespondent's domain is not known.
        for part in (part for part in estimand.parts if part.where):
            domain = Grouping(completed.in_domain(part), 2)
            cells = [cells[0].crossed(domain), cells[1].crossed(domain), *cells[2:]]
    return cells


def _bands(sample: Sample) -> Grouping:
    fractions = sample.draw.fractions
    if fractions.min() == fractions.max():
        return one_class(sample)
    return Grouping(np.ceil(-np.log2(np.maximum(fractions, 0.5**BANDS)) - 1e-9).astype(np.int64), BANDS + 1)


def stand_in_shares(cells: list[Grouping], needed: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """For each unit, the sum of `needed` that it stands in for, per unit of what it has `offered`.

    A unit's need goes to the finest of its cells that offers anything.
    """
    shares, needed = np.zeros(needed.shape), needed.copy()
    for grouping in cells:
        if not share_out(needed, offered, grouping.codes, grouping.count, shares):
            break
    return shares


def odds_by_prediction(sample: Sample, responded: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """Odds of nonresponse, for a method that has no model of them; 1 where they cannot be fitted.

    Large predictions often have large errors, and also another response rate. The fit is on the normal scores
    of the predictions, so that no outlier decides its own odds.
    """

    x = np.concatenate([sample.intercept, normal_scores(predictions, sample.present)[:, None]], axis=1)
    odds, failure = fit_odds(x, responded, 1.0 * sample.present, warm=False)
    odds[failure != 0] = 1.0
    return np.minimum(odds, 1e3, out=odds)
