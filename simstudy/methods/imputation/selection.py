"""Imputation under a normal selection model with several sources of nonresponse: Hinde and Chambers (1991)."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.kernels.probit import fit_thresholds
from simstudy.kernels.selection import predict
from simstudy.language.formulas import Formula
from simstudy.language.options import at, parse_formula, parsed_by
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.models.grouping import one_class
from simstudy.methods.models.options import Classed, FormulaModel
from simstudy.methods.models.response import check_response_model
from simstudy.methods.models.scale import Scale, check_scale, on_scale
from simstudy.methods.properties import Properties
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample
from simstudy.survey.sources import MAX_SOURCES


class Selection(Classed, FormulaModel):
    """A normal selection model with one probit for each source of nonresponse.

    `pooling = "within"` imputes from each class's own fit, (23). "across" refits one regression to the
    respondents and those values, weighted by each class's mean design weight, (25) and (26). The
    probits and the EM algorithm are by default unweighted, as in the paper.
    """

    kind = "selection"

    response_model: Annotated[Formula, parsed_by(parse_formula)] = Field(description="the formula of the probits")
    sources: str | None = Field(default=None, description="the variable that numbers each nonrespondent's source")
    pooling: Literal["within", "across"] = "within"
    fit_weights: Literal["equal", "design"] = "equal"
    divisor: Literal["ml", "df"] = "ml"
    scale: Scale = "original"
    tolerance: float = Field(
        default=1e-7, gt=0, lt=1, description="on the change in an EM step, in units of the residual SD"
    )
    max_iterations: int = Field(default=5000, ge=1, le=10**7, description="EM steps for one class")

    @property
    def properties(self) -> Properties:
        return self.with_classes(Properties(predicts=True, logged=self.scale == "log", slow=True))

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        with at("response_model"):
            check_response_model(self.response_model, population, item)
        check_scale(self.scale, population, item)
        if self.sources and self.sources not in population.drawn:
            with at("sources"):
                if item in population.response_probabilities:
                    hint = f'Give [response.{item}] mechanism = "sources", and name its variable here.'
                    raise InputError(f'no response mechanism records "{self.sources}"', hint)
                given = population.numeric(self.sources)[np.isnan(population.numeric(item))]
                if wrong := (~np.isin(given, np.arange(1, MAX_SOURCES + 1))).sum():
                    hint = "Number the sources 1, 2, ... in the order in which they act."
                    raise InputError(f'"{self.sources}" gives no source for {wrong} nonrespondents', hint)

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        responded = sample.response[item]
        x = sample.matrix(self.formula(item))
        grouping = self.grouping(sample, item)
        scaled = on_scale(self.scale, sample, item)
        covered = sample.present if scaled.covered is None else scaled.covered
        counts = sample.counts * covered
        if self.fit_weights == "design":
            counts = sample.weights * covered * one_class(sample).ratio(counts, sample.weights * covered)
        # A respondent that is hidden, to estimate the nonresponse variance, is given the first source.
        lost_to = np.fmax(sample.column(self.sources), 1) if self.sources else 1
        source = np.where(responded, 0, lost_to).astype(np.int64)
        source_count = sample.levels_drawn(self.sources) or max(int(source.max()), 1)

        probit_key = ("probits", self.response_model.key, item, self.sources, self.scale, self.fit_weights)
        thresholds, separated, empty = sample.shared(
            probit_key, lambda: fit_thresholds(sample.matrix(self.response_model), source, counts, source_count)
        )
        em_settings = (grouping.count, self.divisor == "df", self.tolerance, self.max_iterations)
        (fitted, shift, log_shift), tallies, failure = sample.shared(
            (probit_key, self.formula(item).key, self.classes and self.classes.key, em_settings),
            lambda: predict(x, scaled.y, source, counts, thresholds, grouping.codes, *em_settings),
        )
        if self.pooling == "across":
            weights = counts * grouping.ratio(sample.weights * covered, counts)
            filled = np.where(responded, scaled.y, fitted + shift)
            fitted, pooled_failure = one_class(sample).project(x, weights, weights * filled, ~responded)
            failure = first_failure(failure, pooled_failure)

        predicted = np.exp(fitted + log_shift) if self.scale == "log" else fitted + shift
        facts = dict(zip(["EM steps", "fits at the boundary", "fits not converged"], tallies, strict=True))
        facts |= {"separated probits": separated, "empty sources": empty}
        values = np.where(responded, sample.zero_filled(item), predicted)
        return Imputed(values, first_failure(grouping.failure, failure), grouping.facts | facts)
