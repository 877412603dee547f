"""The numbers that a study treats as categories, for the models that it leaves to the product."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from simstudy.language.expressions import Expression
from simstudy.survey.population import Population

FEW_CODES = 20  # a variable with more values is a quantity, unless the study says that it is a category


@dataclass(frozen=True)
class Categories:
    """They are found before the data are read, so each holds up to some number of distinct values."""

    most_levels: dict[str, int] = field(default_factory=dict)  # by a variable's name, or an expression's text

    def of(self, texts: Iterable[str]) -> dict[str, int]:
        return {text: self.most_levels[text] for text in texts if text in self.most_levels}

    def without(self, names: Collection[str]) -> "Categories":
        return Categories({text: most for text, most in self.most_levels.items() if text not in names})

    def level_count(self, population: Population, term: Expression) -> int:
        """0 unless its values are numbers that stand for categories."""
        if term.text not in self.most_levels or not population.added.isdisjoint(term.variables):
            return 0
        values = population.values(term, text=True).ravel()[population.known(term.variables)]
        count = len(np.unique(values)) if values.dtype.kind == "f" else 0
        return count if count <= self.most_levels[term.text] else 0
