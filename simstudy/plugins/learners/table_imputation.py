"""scikit-learn's own imputers, which fill in a whole table at once and take no weights."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.methods.abilities import MayIgnoreWeights
from simstudy.methods.base import Imputed
from simstudy.methods.models.category_fit import check_level_count
from simstudy.methods.models.options import Bounded, FormulaModel, Repeatable
from simstudy.methods.properties import Noise, Properties
from simstudy.plugins.calling import recording
from simstudy.plugins.function import BadResult
from simstudy.plugins.learners.learner import Learner, Warnings
from simstudy.survey.columns import is_gap
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class TableImputation(Learner, FormulaModel, Repeatable, Bounded, MayIgnoreWeights):
    """The table has the items and all the variables of their formulas, with their gaps. Text becomes indicators."""

    kind = "sklearn imputer"

    @cached_property
    def properties(self) -> Properties:
        draws = any(
            value is True for name, value in self.new().get_params().items() if name.endswith("sample_posterior")
        )
        return Properties(
            completions=self.imputations,
            predicts=not draws,
            proper=draws,
            noise=Noise.UNKNOWN,
            smoothness=self.smoothness,
            needs_numbers=False,
            python=True,
        )

    @cached_property
    def keeps_levels(self) -> bool:
        """A SimpleImputer that takes the commonest value or a constant computes nothing, so it also takes text."""
        return getattr(self.new(), "strategy", None) in ("most_frequent", "constant")

    def takes_weights(self, sample: Sample, replicate: int, items: Sequence[str]) -> bool:
        return False

    def predictors(self, item: str) -> set[str]:
        return set(self._variables)

    @cached_property
    def _variables(self) -> list[str]:
        return list(dict.fromkeys([*self.model, *(name for own in self.model.values() for name in own.variables)]))

    def check_formula(self, population: Population, item: str) -> None:
        if not self.formula(item).main_effects_only:
            raise InputError(
                "an imputer takes a sum of plain variables",
                "Make a population variable of each term of complete variables.",
            )
        if population.column(item).dtype.kind != "f" and not self.keeps_levels:
            hint = 'Use a classifier, or SimpleImputer alone with strategy = "most_frequent".'
            raise InputError(f'"{item}" holds text, and this imputer computes numbers', hint)
        for name in self._variables:
            if name != item and population.column(name).dtype.kind != "f":
                check_level_count(population, name)
        if self.bounds:
            population.numeric(item)
        model = self.new()
        if hasattr(model, "steps") and len(model.steps) > 1 and not hasattr(model[:-1], "inverse_transform"):
            raise InputError("the steps before an imputer must have an inverse, as a scaler has")

    def _table(self, sample: Sample, items: list[str]) -> np.ndarray:
        """(replicates, units, columns), with the items first. It holds objects if one of those is text."""
        categories = {
            term.variables[0]
            for formula in self.model.values()
            for term, reading in zip(formula.terms, formula.readings, strict=True)
            if reading.category or term.variables[0] in sample.reference.declared_levels
        }
        columns = [sample.column(item) for item in items]
        columns = [
            own if own.dtype.kind == "f" else np.where(is_gap(own), np.nan, own.astype(object)) for own in columns
        ]
        for name in self._variables:
            values = sample.column(name)
            if name in items:
                continue
            if values.dtype.kind == "f" and name not in categories:
                columns.append(values)
            else:
                columns += [np.where(is_gap(values), np.nan, values == level) for level in sample.levels(name)]
        return np.stack(columns, axis=2)

    def impute_all(self, sample: Sample, items: list[str], label: str) -> dict[str, Imputed]:
        table = self._table(sample, items)
        gaps = pd.isna(table[:, :, : len(items)])
        filled = np.where(gaps, 0.0, table[:, :, : len(items)])
        failure = np.zeros(len(table), np.int32)
        numeric = np.array([sample.column(item).dtype.kind == "f" for item in items])
        warnings = Warnings(sample)
        for r in np.flatnonzero(sample.wanted & ~sample.observed(items).all(axis=1)).tolist():
            learns = table[r].repeat(sample.repeats[r] * sample.present[r], axis=0)
            if pd.isna(learns[:, : len(items)]).all(axis=0).any():
                failure[r] = Failure.NO_RESPONDENTS
                continue
            with recording(self.plugin, sample, failure, r), warnings.counting(r):
                model = self.seeded(sample.stream(f"method:{label}:{items}:{r}")).fit(learns)
                completed, given = _on_original_scale(model, table[r])[:, : len(items)], table[r, :, : len(items)]
                if not self.keeps_levels and not np.allclose(
                    completed[~gaps[r]], given[~gaps[r]], atol=1e-6 * np.nanstd(given)
                ):
                    raise BadResult("changed observed values; each step before an imputer needs its inverse")
                filled[r][:, numeric], filled[r][:, ~numeric] = (
                    completed[:, numeric].astype(float),
                    completed[:, ~numeric],
                )
        imputed = {}
        for k, item in enumerate(items):
            values = np.where(
                sample.response[item], sample.zero_filled(item), filled[:, :, k].astype(float if numeric[k] else str)
            )
            imputed[item] = self.bounded(Imputed(values, failure, {} if k else warnings.facts), sample.recipients(item))
        return imputed


def _on_original_scale(model: Any, table: np.ndarray) -> np.ndarray:
    completed = np.asarray(model.transform(table))[:, : table.shape[1]]
    return np.asarray(model[:-1].inverse_transform(completed)) if len(getattr(model, "steps", [])) > 1 else completed
