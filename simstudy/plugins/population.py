"""A user's function that generates the population, or gives its response probabilities."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from simstudy.plugins.calling import as_frame, in_order, refusing
from simstudy.plugins.function import BadResult, PluginOptions
from simstudy.survey.population import Population
from simstudy.survey.response import Mechanism


class PopulationPlugin(PluginOptions):
    arguments_given = ("size", "rng")

    def gets(self, name: str) -> bool:
        return False

    def generate(self, size: int, rng: Generator) -> pd.DataFrame:
        with refusing(self.function):
            table = pd.DataFrame(self.call(size, rng))
            if len(table) != size or not table.columns.is_unique:
                raise BadResult(f"returned {len(table)} rows, not {size} with one column for each name")
        return table


class MechanismPlugin(PluginOptions, Mechanism):
    arguments_given = ("population",)

    def probabilities(self, population: Population) -> np.ndarray:
        probabilities = np.empty(population.shape)
        columns = self.derived.added_to(dict(population.columns.items()))
        for copy in range(len(probabilities)):
            with refusing(self.function):
                returned = self.call(as_frame({name: values[copy] for name, values in columns.items()}))
                given = np.asarray(in_order(returned) if isinstance(returned, pd.Series) else returned, float)
                if given.shape != (population.size,) or not ((given >= 0) & (given <= 1)).all():
                    raise BadResult(f"must return {population.size} probabilities, each from 0 to 1")
            probabilities[copy] = given
        return probabilities
