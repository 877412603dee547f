"""The variance that nonresponse adds even to a census: the second term of the reverse approach (Shao and Steel, 1999).

It is Σ f E(ξ − u)² over the sample, where f is the share of a unit's variance that the finite-population correction
takes out of the sampling variance. That holds under the imputation model and under the response model alike.
Where nonresponse comes in stages, each has a term of this form. The earlier stages are then part of the design, so
f is multiplied by the chance of passing them.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.derivative import ErrorTerm, Form
from simstudy.survey.estimands import Estimand
from simstudy.survey.stages import Draw
from simstudy.variance.linearisation.cells import cells_of, odds_by_prediction, stand_in_shares
from simstudy.variance.linearisation.pairs import Pairs, between_units
from simstudy.variance.linearisation.terms import Linearisation, linearise


def nonresponse_terms(
    completed: Completed, estimand: Estimand, linearisation: Linearisation, fractions: np.ndarray
) -> np.ndarray:
    """What each unit adds to it, for itself and for the nonrespondents that it stands in for.

    A square or product of residuals that is not known is taken from the units of its cell that have it, by
    their odds and in proportion to the model's variances. For an estimand of the sample, a nonrespondent's own
    error counts whole.
    """
    terms = np.zeros(fractions.shape)
    if not linearisation.stages or not (estimand.of_sample or fractions.any()):
        return terms
    cells = cells_of(completed, estimand, linearisation.classes)
    for stage in linearisation.stages:
        if_known = fractions * stage.chance if isinstance(stage.chance, np.ndarray) else fractions
        if_unknown = np.full(fractions.shape, stage.chance) if estimand.of_sample else if_known
        for first, second, coefficients in _products(stage.errors):
            shares = if_known * coefficients
            known = first.known & second.known
            if not known.all():
                partial = second if first.known.all() else first
                offered = _weights(partial) if first is second else known * _weights(partial)
                needed = (shares if if_unknown is if_known else if_unknown * coefficients) * ~known
                scales = first.variances if first is second else np.sqrt(first.variances * second.variances)
                if isinstance(scales, np.ndarray):
                    shares += stand_in_shares(cells, needed * scales, offered * scales) * offered
                else:
                    shares += stand_in_shares(cells, needed, offered) * offered
            terms += shares * first.residuals * second.residuals
    return terms


def _products(errors: list[ErrorTerm]) -> Iterator[tuple[ErrorTerm, ErrorTerm, np.ndarray]]:
    """The pairs of residuals in the square of a stage's errors, with their coefficients."""
    for first, second in combinations_with_replacement(errors, 2):
        product = first.coefficients * second.coefficients
        if first.for_dropped is not None and second.for_dropped is not None:
            product += first.for_dropped * second.for_dropped
        yield first, second, product if first is second else 2 * product
    for error in errors:
        for later, coefficients in error.across:
            yield later, error, 2 * later.coefficients * coefficients


def nonresponse_variance(
    completed: Completed, estimand: Estimand, linearisation: Linearisation, design: Draw, terms: np.ndarray
) -> np.ndarray:
    """From its `nonresponse_terms` under that design, with the products between the units of a cluster."""
    pairs = Pairs.of(completed.start.sample, design, estimand.of_sample) if linearisation.stages else None
    if pairs is None:
        return terms.sum(axis=1)
    between = between_units(completed, estimand, linearisation, pairs)
    return np.maximum(terms.sum(axis=1) + between, 0.0)


def own_nonresponse_variance(completed: Completed, estimand: Estimand, form: Form) -> np.ndarray:
    terms = own_nonresponse_terms(completed, estimand, form)
    return nonresponse_variance(completed, estimand, linearise(completed, estimand, form), completed.sample.draw, terms)


def own_nonresponse_terms(completed: Completed, estimand: Estimand, form: Form | None = None) -> np.ndarray:
    """`nonresponse_terms` at the design's own sampling fractions."""
    draw = completed.sample.draw
    fractions = np.ones(draw.weights.shape) if estimand.of_sample else draw.fractions
    return completed.for_now(
        estimand,
        ("nonresponse terms", form or Form()),
        lambda: nonresponse_terms(completed, estimand, linearise(completed, estimand, form), fractions),
    )


def _weights(error: ErrorTerm) -> np.ndarray:
    """How much nonresponse each respondent is like, up to a constant in each cell: its weight times its odds."""
    source = error.predictions if error.odds is None else error.odds
    assert source is not None

    def compute() -> tuple[np.ndarray, np.ndarray]:
        odds = odds_by_prediction(error.sample, error.known, source) if error.odds is None else source
        return error.known * np.abs(error.sample.weights) * np.maximum(odds, 1e-3), source

    # Every domain asks for the same. The source is kept with it, so that no other array gets its id.
    return error.sample.shared(("stand-in weights", id(source), error.known.tobytes()), compute)[0]


def effective_degrees(completed: Completed, estimand: Estimand) -> np.ndarray:
    """Satterthwaite's (1946) degrees of freedom, were the nonresponse variance the only part that is estimated.

    They are many unless a few units carry it, as in a small take-all stratum.
    """

    def compute() -> np.ndarray:
        draw = completed.sample.draw
        linearisation = linearise(completed, estimand)
        terms = own_nonresponse_terms(completed, estimand)
        whole = terms.sum(axis=1) + (0.0 if estimand.of_sample else draw.variance_of_sum(linearisation.terms))
        squares = (terms**2).sum(axis=1)
        # The square of a squared normal residual is on average three times that of its mean.
        return np.where(squares > 0, np.maximum(3 * whole**2 / squares - 2, 1), np.inf)

    return completed.shared(("effective degrees", estimand.key), compute)
