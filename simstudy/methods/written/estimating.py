"""What `fit` and `solve` share: model matrices at a line's values, and the pass back through estimating equations."""

from collections import ChainMap
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.language.formulas import Formula
from simstudy.language.with_gaps import times, without_gaps
from simstudy.methods.models.equations import Equations
from simstudy.methods.written.operations import Frame, Operation, Pointwise, Slopes, Terms, Values
from simstudy.survey.columns import is_gap
from simstudy.survey.sample import Sample

PREDICTOR = "(predictor)"


@dataclass
class ModelTerms:
    """A formula's terms on a block of samples."""

    formula: Formula
    sample: Sample  # with the line's values
    known: np.ndarray | None  # the units that have all its variables, unless all do

    @classmethod
    def of(cls, formula: Formula, frame: Frame) -> "ModelTerms":
        changed = {name: frame.full(frame.values[name]) for name in formula.variables if name in frame.changed}
        sample = frame.sample.with_written(changed) if changed else frame.sample
        lacking = sample.response.keys() & set(formula.variables)
        terms = cls(formula, sample, sample.observed(list(lacking)) if lacking else None)
        if changed and terms.matrix is not None:
            frame.fail(sample.undefined_terms, "a term of its formula is not a number, or is no known level")
        return terms

    @cached_property
    def matrix(self) -> np.ndarray:
        """0 for a unit that lacks a variable, whose true value the population's matrix would hold."""
        matrix = self.sample.matrix(self.formula)
        return matrix if self.known is None else matrix * self.known[:, None]

    def with_gaps(self, predictor: np.ndarray) -> np.ndarray:
        return predictor if self.known is None else np.where(self.known, predictor, np.nan)


def has_variables(formula: Formula, values: Values) -> np.ndarray | bool:
    known: np.ndarray | bool = True
    for name in formula.variables:
        if values[name].dtype.kind != "f" or np.isnan(values[name].sum()):
            known = known & ~is_gap(values[name])
    return known


class Root:
    """A solved model."""

    def __init__(
        self, terms: ModelTerms, against: ModelTerms | None, predictor: np.ndarray, equations: Equations
    ) -> None:
        self.terms, self.against = terms, against
        self.predictor = predictor  # 0 where it is not known
        self.equations = equations


@dataclass
class Estimating(Operation):
    """The predictor x'β for which Σ weights × residual × z = 0. The residual is an expression of the predictor."""

    formula: Formula
    against: Formula | None
    residual: Pointwise
    weights: str

    estimated = True

    @property
    def formulas(self) -> list[Formula]:
        return [self.formula, *([self.against] if self.against else [])]

    @property
    def inputs(self) -> list[str]:
        own = [name for name in self.residual.inputs if name != PREDICTOR]
        return [*own, self.weights, *(name for formula in self.formulas for name in formula.variables)]

    def jumps_in(self, moving: Collection[str]) -> bool:
        terms = (term for formula in self.formulas for term in formula.terms)
        return self.residual.jumps_in([*moving, PREDICTOR]) or any(term.jumps_in(moving) for term in terms)

    def weights_in(self, frame: Frame, values: Values) -> np.ndarray:
        """Of the units that take part."""
        return frame.counted(values[self.weights])

    def at(self, predictor: np.ndarray, values: Values) -> Values:
        return ChainMap({PREDICTOR: predictor}, values)

    def residuals(self, root: Root, values: Values) -> np.ndarray:
        predictor = np.where(has_variables(self.formula, values), root.predictor, np.nan)
        return self.residual.of(self.at(predictor, values))

    def through_equations(self, frame: Frame, by_predictor: np.ndarray, slopes: Slopes, corrected: bool) -> Terms:
        root: Root = frame.records[self.output]
        equations, weights = root.equations, self.weights_in(frame, frame.values)
        by_score = equations.by_score(by_predictor)
        scores = times(weights, self.residuals(root, frame.values))
        by_weight = by_score
        if corrected and slopes.form.clusters:
            by_weight = by_score + equations.cluster_gains(equations.curvature * by_score, slopes.form.clusters)
        elif corrected:
            by_weight = by_score * equations.correction
        if self.weights in slopes.wanted:
            slopes.add(self.weights, by_weight * scores / (weights + (weights == 0)), frame.values[self.weights])
        for name in set(self.residual.inputs).intersection(slopes.wanted):
            slope = self.residual.slope(name, self.at(root.terms.with_gaps(root.predictor), frame.values))
            slopes.add(name, times(weights * by_score, slope), frame.values[name])
        for name in set(self.formula.variables + (self.against or self.formula).variables):
            if name in slopes.wanted and name in frame.changed:
                slopes.add(name, _by_covariate(root, name, by_predictor, scores), frame.values[name])

        def terms(others: Values) -> np.ndarray:
            if all(others[name] is frame.values[name] for name in self.inputs):
                return scores * by_weight
            weights_then = self.weights_in(frame, others)
            if not weights_then.any():  # As where the outcome is the item that is lacking.
                return weights_then
            return without_gaps(times(weights_then, self.residuals(root, others))) * by_weight

        return terms


def _by_covariate(root: Root, name: str, by_predictor: np.ndarray, score: np.ndarray) -> np.ndarray:
    def slope(terms: ModelTerms) -> np.ndarray:
        used = name in terms.formula.variables
        return terms.sample.matrix_slope(terms.formula, name) if used else np.zeros(terms.matrix.shape)

    against = slope(root.against) if root.against else None
    return root.equations.by_covariate(by_predictor, root.predictor, score, slope(root.terms), against)
