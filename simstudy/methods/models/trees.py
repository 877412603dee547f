"""A tree or a forest on each sample of a block, for imputation, response models and lines."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.kernels.leaves import add_leaf_means, add_shares, draw_donors
from simstudy.kernels.sampling import first_of_groups
from simstudy.kernels.trees import Growth, grow
from simstudy.language.formulas import Formula
from simstudy.language.options import Options
from simstudy.survey.checkpoint import checkpoint
from simstudy.survey.sample import Sample

TREES, LEAST_IN_A_FOLD = 500, 50
LEAVES_AT_ONCE = 2**20


class TreeOptions(Options):
    """The defaults are rpart's for a tree, and ranger's for a forest but for a number's `tried`."""

    trees: int | None = Field(default=None, ge=1, le=100_000, description="in a forest; by default 500")
    tried: int | None = Field(
        default=None, ge=1, description="terms at a split; in a forest a third, or the root for a category"
    )
    node_size: int | None = Field(
        default=None, ge=1, le=10**9, description="a node with more units than this may split"
    )
    leaf_size: int | None = Field(default=None, ge=1, le=10**9, description="the fewest units in a leaf")
    complexity: float | None = Field(
        default=None, ge=0, le=1, description="the share of the error that a split must save"
    )

    def check_trees(self, formula: Formula, bagged: bool) -> None:
        if not formula.terms:
            raise InputError("it needs at least one covariate")
        if self.trees is not None and not bagged:
            raise InputError("a tree is only one", 'Use "forest".', "trees")
        if (self.tried or 0) > len(formula.terms):
            raise InputError(f"the model has only {len(formula.terms)} terms", place="tried")

    def growth(self, terms: int, classes: int, bagged: bool, node_size: int | None = None) -> Growth:
        """`node_size` is a forest's, where none is given."""
        if bagged:
            tried = self.tried or max(int(terms**0.5) if classes else terms // 3, 1)
            node_size = self.node_size or node_size or (1 if classes else 5)
            return Growth(classes, tried, node_size, self.leaf_size or 1, self.complexity or 0.0, True)
        leaf_size = self.leaf_size or max(round(((self.node_size or 19) + 1) / 3), 1)
        node_size = self.node_size or (3 * self.leaf_size - 1 if self.leaf_size else 19)
        return Growth(
            classes,
            self.tried or terms,
            node_size,
            leaf_size,
            0.01 if self.complexity is None else self.complexity,
            False,
        )


@dataclass
class Trees:
    """Arrays are (replicates, units). The trees are not kept: each use grows the same ones again."""

    sample: Sample
    formula: Formula
    y: np.ndarray  # a number, or the number of its class
    weights: np.ndarray  # 0 for the units that it does not learn from
    growth: Growth
    count: int
    stream: str

    @classmethod
    def of(
        cls,
        options: TreeOptions,
        growth: Growth,
        sample: Sample,
        formula: Formula,
        y: np.ndarray,
        weights: np.ndarray,
        stream: str,
    ) -> Self:
        return cls(
            sample,
            formula,
            np.ascontiguousarray(y, float),
            weights,
            growth,
            (options.trees or TREES) if growth.bagged else 1,
            stream,
        )

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their values, (replicates, terms, units); each one's number of levels, or 0; and their orders."""
        sample = self.sample

        def compute() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            categories = {
                term.key: np.sort(levels) for term, levels in sample.reference.coding(self.formula).categories()
            }
            x = np.empty((len(sample.weights), len(self.formula.terms), sample.weights.shape[1]))
            for k, term in enumerate(self.formula.terms):
                values, levels = sample.values(term, text=True), categories.get(term.key)
                x[:, k] = values if levels is None else levels.searchsorted(values).clip(max=len(levels) - 1)
                defined = np.isfinite(values) if levels is None else levels[x[:, k].astype(int)] == values
                sample.undefined_terms |= (~defined & sample.present & sample.observed(term.variables)).any(axis=1)
            x[~np.isfinite(x)] = 0.0
            return (
                x,
                np.array([len(categories.get(term.key, ())) for term in self.formula.terms]),
                np.argsort(x, axis=2),
            )

        return sample.shared(("terms of trees", self.formula.key), compute)

    @cached_property
    def _originals(self) -> np.ndarray:
        """The copies of a unit in a bootstrap sample are as one unit of a greater weight."""
        units = self.sample.draw.units
        return first_of_groups(units, int(units.max()) + 1, self.weights > 0)

    @cached_property
    def _seeds(self) -> np.ndarray:
        return self.sample.stream(self.stream).integers(2**64, size=(len(self.y), self.count), dtype=np.uint64)

    @property
    def without_learners(self) -> np.ndarray:
        return np.count_nonzero(self.weights > 0, axis=1) == 0

    def _grown(self, asked: np.ndarray) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """In batches: the replicate, the number of the first tree, and the leaves and counts."""
        (x, levels, orders), batch = self._terms, max(LEAVES_AT_ONCE // self.y.shape[1], 1)
        for r in np.flatnonzero(self.sample.wanted & ~self.without_learners & asked.any(axis=1)).tolist():
            units = (self.y[r], self.weights[r], self._originals[r], asked[r])
            for first in range(0, self.count, batch):
                checkpoint()
                yield (
                    r,
                    first,
                    *grow(x[r], levels, orders[r], *units, self.growth, self._seeds[r, first : first + batch]),
                )

    def means(self, outcomes: np.ndarray, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of (replicates, outcomes, units) in the leaves of the `asked` units: over all the trees, and over those that
        have the unit out of their bag, where there are any."""
        sums, bagged = (
            np.zeros((len(outcomes), 2, *outcomes.shape[1:])),
            np.zeros((len(outcomes), 1, outcomes.shape[2])),
        )
        for r, _, leaves, counts in self._grown(asked):
            add_leaf_means(leaves, counts, self.weights[r], outcomes[r], asked[r], sums[r])
            bagged[r] += (counts > 0).sum(axis=0, dtype=np.int32)
        over_all, out = sums.sum(axis=1) / self.count, self.count - bagged
        return over_all, np.where(out > 0, sums[:, 0] / np.maximum(out, 1), over_all)

    def cross_fitted(self, outcomes: np.ndarray, asked: np.ndarray, folds: int) -> np.ndarray:
        """`means` from the learners of the other folds, which share the trees out. A lone fold has none but its own."""
        fold_of, found = folds_by_cluster(self.sample, folds), np.zeros(outcomes.shape)
        count = max(self.count // folds, min(self.count, LEAST_IN_A_FOLD))
        for fold in range(folds):
            weights = self.weights * (fold_of != fold)
            weights = np.where(weights.any(axis=1, keepdims=True), weights, self.weights)
            others = replace(self, weights=weights, count=count, stream=f"{self.stream}:fold {fold}")
            found += others.means(outcomes, asked & (fold_of == fold))[0]
        return found

    def fitted(self, asked: np.ndarray, folds: int = 1) -> np.ndarray:
        """Of a number. A forest's learners get it from the trees that have not seen them."""
        outcomes = self.y[:, None]
        return (self.cross_fitted(outcomes, asked, folds) if folds > 1 else self.means(outcomes, asked)[1])[:, 0]

    def leverage(self, coefficients: np.ndarray) -> np.ndarray:
        """The derivative of Σ coefficient × mean by each learner's outcome, with the leaves as they are."""
        sums = np.zeros(coefficients.shape)
        for r, _, leaves, counts in self._grown(coefficients != 0):
            add_shares(leaves, counts, self.weights[r], coefficients[r], sums[r])
        return sums / self.count

    def donors(self, takes: np.ndarray) -> np.ndarray:
        """Each unit's position, or that of its donor: any learner in one of its leaves (Doove, van Buuren and
        Dusseldorp, 2014)."""
        donors, pooled = np.indices(takes.shape)[1], np.zeros(takes.shape)
        for r, first, leaves, _ in self._grown((takes | (self.weights > 0)) & takes.any(axis=1, keepdims=True)):
            takers, rng = np.flatnonzero(takes[r]), np.random.default_rng(self._seeds[r, first])
            draw_donors(leaves, self.weights[r], takers, rng.random((len(leaves), len(takers))), pooled[r], donors[r])
        return donors


def folds_by_cluster(sample: Sample, folds: int) -> np.ndarray:
    """From 0. The units of a cluster stay together, and so do the copies of a unit."""
    clusters = sample.design_columns().get("clusters", np.indices(sample.weights.shape)[1])
    fold_of = np.empty(clusters.shape, np.int64)
    for r, own in enumerate(clusters):
        distinct, numbers = np.unique(np.where(sample.sampled[r], own, own[0]), return_inverse=True)
        fold_of[r] = sample.stream(f"folds:{r}").permutation(len(distinct))[numbers] % folds
    return fold_of
