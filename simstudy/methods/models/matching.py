"""The base of the methods that take a near respondent's value."""

import numpy as np
from pydantic import Field

from simstudy.kernels.failures import Failure
from simstudy.kernels.matching import nearest_donors
from simstudy.kernels.sampling import spread
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.models.donor_fit import Matches
from simstudy.methods.models.options import Classed
from simstudy.methods.models.parameter_draw import Draws
from simstudy.methods.properties import Noise, Properties, Smoothness
from simstudy.survey.sample import Sample

NEIGHBOURS = "the donor is drawn from this many nearest respondents"


class Matching(Classed):
    neighbours: int = Field(default=1, ge=1, le=1000, description=NEIGHBOURS)
    average: bool = Field(default=False, description="impute the mean of the neighbours, and not one of them")

    def matching_properties(self, completions: int = 1, draws: Draws = "none") -> Properties:
        """The one nearest donor is random only where there are ties."""
        if self.average:
            noise = Noise.NONE if draws == "none" else Noise.DEPENDENT
        else:
            noise = Noise.UNKNOWN if self.neighbours == completions == 1 and draws == "none" else Noise.DEPENDENT
        properties = Properties(
            completions=completions,
            donates=not self.average,
            matches=not self.average,
            predicts=self.average,
            offers_expectation=False,
            proper=draws != "none" and not self.average,
            noise=noise,
            smoothness=Smoothness.ROUGH,
            linear=not self.average,
            needs_numbers=self.average,
        )
        return self.with_classes(properties)

    def match(
        self,
        sample: Sample,
        item: str,
        label: str,
        as_donors: np.ndarray,
        as_recipients: np.ndarray,
        standardise: bool = True,
    ) -> Imputed:
        """Units are points, (replicates, coordinates, units). `standardise` scales each by its SD in the sample."""
        grouping = self.grouping(sample, item)
        gives = sample.present & sample.response[item]
        takes = sample.recipients(item)
        scales = _inverse_spreads(as_donors, sample.present) if standardise else np.ones(as_donors.shape[:2])
        order = _stable_order(as_donors[:, 0]) if grouping.count == 1 else np.lexsort((as_donors[:, 0], grouping.codes))
        uniforms = sample.stream(f"method:{label}:{item}").random((*takes.shape, 2))
        y = sample.zero_filled(item)
        means = y.copy() if self.average else np.empty((0, 0))
        donors = nearest_donors(
            as_donors, as_recipients, scales, gives, takes, grouping.codes, order, self.neighbours, uniforms, means
        )
        values = means if self.average else np.where(takes, np.take_along_axis(y, donors, 1), y)
        stranded = (takes & (donors < 0)).any(axis=1) * Failure.NO_RESPONDENTS
        matches = Matches(sample, sample.response[item], grouping, as_donors * scales[:, :, None], donors)
        return Imputed(values, first_failure(grouping.failure, stranded), grouping.facts, matches)


def _stable_order(values: np.ndarray) -> np.ndarray:
    """The stable sort is several times slower, so it is kept for the rows with ties."""
    order = np.argsort(values, axis=1)
    ordered = spread(values, order)
    tied = (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)
    order[tied] = np.argsort(values[tied], axis=1, kind="stable")
    return order


def _inverse_spreads(points: np.ndarray, present: np.ndarray) -> np.ndarray:
    """0 for a coordinate that does not vary."""
    empty_sample = ~present.any(axis=1, keepdims=True)
    spreads = points.std(axis=2, where=(present | empty_sample)[:, None])
    sizes = np.abs(points).max(axis=2)
    return 1 / np.where(spreads > 1e-12 * sizes, spreads, np.inf)
