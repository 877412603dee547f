"""A block of samples after nonresponse: all that a method may see."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from simstudy.kernels.sampling import gather
from simstudy.language.expressions import Expression
from simstudy.language.formulas import Formula
from simstudy.survey.population import Memo, Population
from simstudy.survey.stages import Draw


class Sample(Memo):
    """Arrays are (replicates, units). Padding has weight 0 and counts as having responded.

    `draw.weights` are always the design's own; `weights` are replicate weights under resampling.
    """

    def __init__(
        self,
        population: Population,
        draw: Draw,
        response: dict[str, np.ndarray],
        stream: Callable[[str], Generator],
        weights: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self._population, self.draw, self.response, self.stream = population, draw, response, stream
        self.weights = draw.weights if weights is None else weights

    def take(self, values: np.ndarray) -> np.ndarray:
        """A population quantity, at the sampled units."""
        return values.ravel().take(self.draw.units)

    def column(self, name: str) -> np.ndarray:
        """A variable, with NaN where it is missing."""

        def compute() -> np.ndarray:
            values = self.take(self._population.columns[name])
            return np.where(self.response[name], values, np.nan) if name in self.response else values

        return self.shared(("column", name), compute)

    def zero_filled(self, name: str) -> np.ndarray:
        """A variable with 0 where it is missing, for use in weighted sums."""

        def compute() -> np.ndarray:
            values = self.take(self._population.columns[name])
            return np.where(self.response[name], values, 0.0) if name in self.response else values

        return self.shared(("zero_filled", name), compute)

    def observed(self, names: list[str]) -> np.ndarray:
        """Whether a unit has all these variables."""
        masks = [self.response[name] for name in names if name in self.response]
        return np.all(masks, axis=0) if masks else np.ones(self.weights.shape, bool)

    def values(self, expression: Expression) -> np.ndarray:
        return self.shared(repr(expression), lambda: self.take(self._population.values(expression)))

    def codes(self, name: str) -> tuple[np.ndarray, int]:
        codes, labels = self._population.codes(name)
        return self.take(codes), len(labels)

    def matrix(self, formula: Formula) -> np.ndarray:
        """A basis of the model matrix, (replicates, terms, units)."""
        return self.shared(repr(formula), lambda: gather(self._population.basis(formula), self.draw.units))

    def known_probabilities(self, item: str) -> np.ndarray:
        return self.take(self._population.response_probabilities[item])

    def before_nonresponse(self) -> "Sample":
        return Sample(self._population, self.draw, {}, self.stream, self.weights)

    def reweighted(self, replicate: int, factors: np.ndarray) -> "Sample":
        """One replicate's sample, once for each row of factors on its weights."""

        def repeat(values: np.ndarray) -> np.ndarray:
            return np.tile(values[replicate], (len(factors), 1))

        draw = Draw(repeat(self.draw.units), repeat(self.draw.weights), [])
        response = {item: repeat(responded) for item, responded in self.response.items()}
        return Sample(self._population, draw, response, self.stream, draw.weights * factors)
