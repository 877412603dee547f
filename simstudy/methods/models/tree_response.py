"""Response probabilities from a tree or a forest."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import Field

from simstudy.errors import InputError, unknown
from simstudy.language.options import Factors
from simstudy.methods.models.response import LearnedResponse, Propensity
from simstudy.methods.models.trees import TreeOptions, Trees, folds_by_cluster
from simstudy.methods.properties import Smoothness
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

NODE_SIZE = 10  # as in ranger's forests of probabilities


class TreeResponse(TreeOptions, LearnedResponse):
    """The weighted response rate in a unit's leaf. A forest takes it from the trees that have not seen the unit."""

    bagged: bool
    folds: int = Field(default=1, ge=1, le=100, description="each unit's probability is fitted on the other folds")
    floor: float = Field(default=0.0, ge=0, lt=1, description="lower probabilities are raised to this")

    @classmethod
    def from_table(cls, table: dict[str, Any], factors: Factors) -> Self:
        """As in { forest = "~ x", floor = 0.05 }."""
        kind, *others = (key for key in table if key in ("tree", "forest"))
        if others:
            raise InputError("it is a tree or a forest, and not both")
        options, keys = {key: table[key] for key in table if key != kind}, cls.model_fields.keys() - {"model", "bagged"}
        for key in options.keys() - keys:
            raise unknown("key", key, sorted(keys))
        return cls.parse(options | {"model": table[kind], "bagged": kind == "forest"}, factors)

    def check(self, population: Population) -> None:
        self.check_trees(self.model, self.bagged)

    @cached_property
    def smoothness(self) -> Smoothness:
        return Smoothness.ROUGH

    @cached_property
    def fits_with_weights(self) -> bool:
        return True

    def propensity(self, sample: Sample, item: str) -> Propensity:
        responded, growth = sample.response[item], self.growth(len(self.model.terms), 0, self.bagged, NODE_SIZE)
        trees = Trees.of(self, growth, sample, self.model, responded, sample.weights, f"response_model:{item}")
        p = np.where(sample.present, trees.fitted(sample.present, self.folds).clip(self.floor, 1), 1.0)
        no_chance = p < 1e-12
        failure = np.zeros(len(p), np.int32)
        if (failed := sample.wanted & (responded & no_chance).any(axis=1)).any():
            failure[failed] = sample.reasons.code(
                "the trees gave a respondent no chance of responding; give them a floor"
            )
        odds = np.where(responded & ~no_chance, 1 / p - 1, 0.0)
        folds = 1 + folds_by_cluster(sample, self.folds) if self.folds > 1 else None
        return Propensity(odds, failure, without_chance=no_chance, probabilities=p, folds=folds)
