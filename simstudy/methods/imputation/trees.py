"""Imputation by a tree or a forest, with the variance of Dagdoug, Goga and Haziza (2025)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from simstudy.kernels.failures import Failure
from simstudy.language.options import at
from simstudy.methods.base import Imputed
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.models.category_fit import check_level_count
from simstudy.methods.models.donor_fit import DonorFit
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.methods.models.options import Fitted, FormulaModel, Repeatable
from simstudy.methods.models.trees import TreeOptions, Trees
from simstudy.methods.properties import Noise, Properties, Smoothness
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

FOLDS = 10


class Tree(TreeOptions, FormulaModel, Repeatable, Fitted):
    """The respondents' weighted mean in the unit's leaf, the most likely category there, or a donor from it.

    The tree is grown and pruned as by R's rpart. Its linearisation takes the leaves as imputation classes.
    """

    kind = "tree"
    bagged: ClassVar[bool] = False
    of_levels: ClassVar[bool] = False

    imputations: int = Field(default=1, ge=1, le=1000, description="above 1, multiple imputation")
    residuals: Literal["none", "donor"] | None = Field(
        default=None, description='"none" or "donor"; by default the second for several imputations'
    )
    folds: int | None = Field(
        default=None, ge=2, le=100, description="the linearisation takes its residuals from so many"
    )

    @property
    def donates(self) -> bool:
        return self.residuals == "donor" or (self.residuals is None and self.imputations > 1)

    @cached_property
    def properties(self) -> Properties:
        return Properties(
            completions=self.imputations,
            donates=self.donates,
            predicts=not self.donates,
            finds_curves=True,
            offers_expectation=not self.donates,
            proper=self.donates and self.bagged,
            noise=Noise.DEPENDENT if self.donates else Noise.NONE,
            smoothness=Smoothness.ROUGH,
            linear=True,
            needs_numbers=False,
            slow=self.bagged,
        )

    @property
    def keeps_levels(self) -> bool:
        return self.donates

    def in_chain(self) -> Imputer:
        """With the settings of mice's `cart`."""
        sizes = {} if self.leaf_size or self.node_size else {"leaf_size": 5}
        complexity = 1e-4 if self.complexity is None else self.complexity
        return self.changed(residuals=self.residuals or "donor", complexity=complexity, **sizes)

    def for_levels(self, is_category: bool) -> "Tree":
        """For an item whose numbers the study treats as codes."""
        kind = (_ForestOfLevels if self.bagged else _TreeOfLevels) if is_category else type(self)
        return kind.model_construct(self.model_fields_set, **self.as_dict())

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        with at("" if self.formula(item).terms else "model"):
            self.check_trees(self.formula(item), self.bagged)
        if self._by_levels(population, item):
            check_level_count(population, item)

    def _by_levels(self, population: Population, item: str) -> bool:
        """The prediction of a 0/1 item is its share."""
        named = population.levels(item).dtype.kind != "f" or item in population.declared_levels
        return named or (self.donates and (self.of_levels or population.is_category(item)))

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        y, takes, formula = sample.zero_filled(item), sample.recipients(item), self.formula(item)
        levels = sample.levels(item) if self._by_levels(sample.reference, item) else np.empty(0)
        outcome = levels.searchsorted(y).clip(max=len(levels) - 1) if len(levels) else y
        growth = self.growth(len(formula.terms), len(levels), self.bagged)
        weights = self.fitting(sample).weights * sample.response[item]
        trees = Trees.of(self, growth, sample, formula, outcome, weights, f"method:{label}:{item}")
        if self.donates:
            values = np.take_along_axis(y, trees.donors(takes), 1)
        elif len(levels):
            shares, _ = trees.means(1.0 * (outcome[:, None] == np.arange(len(levels))[:, None]), takes)
            values = np.where(takes, levels[shares.argmax(axis=1)], y)
        else:
            values = np.where(takes, trees.means(trees.y[:, None], takes)[0][:, 0], y)
        failure = (trees.without_learners & takes.any(axis=1)) * Failure.NO_RESPONDENTS
        return Imputed(values, failure, fit=_Leaves(trees, sample.response[item], one_class(sample), self.folds))


class Forest(Tree):
    """The mean of the predictions of trees on bootstrap samples, or a donor from the unit's leaves in them.

    It is grown as by R's ranger, with the weights in each split and each leaf.
    """

    kind = "forest"
    bagged = True

    def in_chain(self) -> Imputer:
        """With the settings of mice's `rf`."""
        terms = min((len(formula.terms) for formula in self.model.values()), default=0)
        tried = self.tried or int(terms**0.5) or None
        return self.changed(residuals=self.residuals or "donor", trees=self.trees or 10, tried=tried)


class _TreeOfLevels(Tree):
    kind = "tree of levels"
    of_levels = True


class _ForestOfLevels(Forest):
    kind = "forest of levels"
    of_levels = True


@dataclass
class _Leaves:
    """Over its donors, a recipient gets the mean of its leaves. Their (17) and (18) take the leaves as given."""

    trees: Trees
    responded: np.ndarray
    grouping: Grouping
    folds: int | None

    def of(self, y: np.ndarray, others: Sequence["_Leaves"] = ()) -> DonorFit:
        """`others` are those of further imputations, which count only where they have other trees."""
        sample, y = self.trees.sample, np.where(self.responded, y, 0.0)
        each = [own.trees for own in (self, *(others if self.trees.growth.bagged else ()))]
        fitted, out_of_bag = np.mean([own.means(y[:, None], sample.present) for own in each], axis=0)[:, :, 0]

        def leverage(coefficients: np.ndarray) -> np.ndarray:
            return np.mean([own.leverage(coefficients * ~self.responded) for own in each], axis=0)

        fit = DonorFit(y, self.responded, self.grouping, fitted, leverage, np.zeros(y.shape))

        @cache
        def held_out() -> DonorFit:
            """A tree's own residuals are far too small: their (19) and (20)."""
            unseen = out_of_bag
            if self.folds or not self.trees.growth.bagged or sample.draw.clustered:
                unseen = self.trees.cross_fitted(y[:, None], self.trees.weights > 0, self.folds or FOLDS)[:, 0]
            return replace(fit, fitted=np.where(self.responded, unseen, fitted))

        return held_out() if self.folds else replace(fit, held_out=held_out)
