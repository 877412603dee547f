"""`g = solve(equation, ~ terms)`: a linear predictor from estimating equations of the study's own."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from simstudy.language.with_gaps import times
from simstudy.methods.models.equations import Equations
from simstudy.methods.models.grouping import one_class
from simstudy.methods.written.estimating import PREDICTOR, Estimating, ModelTerms, Root, has_variables
from simstudy.methods.written.operations import Frame, Slopes, Terms, Values, refuse_gaps
from simstudy.survey.checkpoint import checkpoint
from simstudy.survey.columns import is_gap

MAX_STEPS, MAX_HALVINGS = 60, 40
TOLERANCE = 1e-11  # of each sum, beside the sum of its terms' sizes


@dataclass
class Solve(Estimating):
    start: str | None

    @property
    def inputs(self) -> list[str]:
        return [*super().inputs, *([self.start] if self.start else [])]

    def gaps(self, values: Values) -> np.ndarray | bool:
        unknown = np.logical_not(has_variables(self.formula, values))
        against = np.where(has_variables(self.against or self.formula, values), 1.0, np.nan)
        terms = times(self.residual.of(self.at(np.where(unknown, np.nan, 0.3), values)), against)
        # Only a gap counts here, and not what the made-up predictor leaves undefined.
        lacking = reduce(np.logical_or, (is_gap(values[name]) for name in self.inputs))
        refuse_gaps(np.where(lacking, terms, 1.0), values[self.weights], "its equations")
        return unknown

    def compute(self, frame: Frame) -> np.ndarray:
        terms = ModelTerms.of(self.formula, frame)
        against = ModelTerms.of(self.against, frame) if self.against else None
        start = np.zeros(frame.sample.weights.shape)
        if self.start:
            given = frame.full(frame.values[self.start])
            counts = frame.sample.counts * np.isfinite(terms.with_gaps(given))
            start = one_class(frame.sample).project(terms.matrix, counts, times(counts, given)).values
        root = frame.records[self.output] = find_root(self, frame, terms, against, start)
        return terms.with_gaps(root.predictor)

    def pull_back(self, frame: Frame, by_output: np.ndarray, slopes: Slopes) -> Terms:
        return self.through_equations(frame, by_output, slopes, corrected=False)


def find_root(
    operation: Estimating, frame: Frame, terms: ModelTerms, against: ModelTerms | None, predictor: np.ndarray
) -> Root:
    """Newton's method. A step is halved until it shortens the vector of sums."""
    weights, single = operation.weights_in(frame, frame.values), one_class(frame.sample)
    x, z = terms.matrix, (against or terms).matrix
    lacks_z = (against or terms).with_gaps(np.ones(weights.shape))

    def scores_at(predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals = operation.residual.of(operation.at(terms.with_gaps(predictor), frame.values))
        scores = times(times(weights, residuals), lacks_z)
        return scores, np.linalg.norm(np.vecdot(z, scores[:, None]), axis=1)

    def equations_at(predictor: np.ndarray) -> Equations:
        slope = operation.residual.slope(PREDICTOR, operation.at(terms.with_gaps(predictor), frame.values))
        curvature = np.nan_to_num(times(weights, -slope))
        # Where the equation is flat for every unit, as a clipped residual is far from its root, a long step is tried.
        flat = ~curvature.any(axis=1, keepdims=True)
        return Equations(
            x, single, np.where(flat, 1e-6 * weights, curvature) if flat.any() else curvature, z if against else None
        )

    scores, length = scores_at(predictor)
    undefined = ~np.isfinite(length)
    frame.fail(undefined, "its equation is missing or infinite for a unit at the start; mend that, or give start=")
    # A root may lie at infinity, as it does where all respond, and the scores then vanish together with their sum.
    least_size = np.minimum(np.abs(scores).sum(axis=1), np.abs(weights).sum(axis=1))
    stuck = undefined
    for _ in range(MAX_STEPS):
        checkpoint()
        searching = ~stuck & (length > TOLERANCE * np.maximum(np.abs(scores).sum(axis=1), least_size))
        if not searching.any():
            break
        step = equations_at(predictor).newton_step(np.nan_to_num(scores))
        for _ in range(MAX_HALVINGS):
            trial = predictor + step
            new_scores, new_length = scores_at(trial)
            better = searching & (new_length < length)
            predictor, scores = (
                np.where(better[:, None], *pair) for pair in [(trial, predictor), (new_scores, scores)]
            )
            length, searching, step = np.where(better, new_length, length), searching & ~better, step / 2
            if not searching.any():
                break
        stuck = stuck | searching
    # Rounding may stop the search a little short of its aim.
    solved = length <= 1e3 * TOLERANCE * np.maximum(np.abs(scores).sum(axis=1), least_size)
    frame.fail(~solved, "its equations have no root, or the search for one did not converge")
    equations = equations_at(predictor)
    decides = 1.0 * (equations.curvature != 0)
    undetermined = single.project(x, decides, decides, frame.sample.present).failure != 0
    frame.fail(undetermined, "the units in its equations do not determine every term")
    return Root(terms, against, predictor, equations)
