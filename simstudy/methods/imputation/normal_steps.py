"""Normal regression as a step of chained equations, and a chain that has no other steps."""

from dataclasses import replace
from functools import partial

import numpy as np

from simstudy.kernels.chain import Chain, normal_chain, prepare_chain
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.models.options import Bounded, Fitted, FormulaModel
from simstudy.methods.models.quick_posterior import quick_posterior, record_fits
from simstudy.methods.properties import Noise, Properties
from simstudy.survey.sample import Sample


class NormalStep(FormulaModel, Fitted, Bounded):
    """What regression with the posterior draw and normal errors becomes in chained equations."""

    kind = "normal step"

    @property
    def properties(self) -> Properties:
        return Properties(noise=Noise.DEPENDENT, proper=True, offers_expectation=False)

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        y, stream = sample.zero_filled(item), f"method:{label}:{item}"
        draw = quick_posterior(self.fitting(sample), item, y, self.formula(item), stream, with_errors=True)
        return self.bounded(draw.imputed, sample.recipients(item))


def whole_chain(
    sample: Sample, steps: dict[str, Imputer], start: dict[str, np.ndarray], iterations: int, stream: str
) -> dict[str, Imputed] | None:
    """In one kernel, where all the steps are normal ones without bounds, and no term is derived from an item."""
    normal = {item: step for item, step in steps.items() if isinstance(step, NormalStep) and not step.bounds}
    if sample.reference.added or len(normal) < len(steps) or len({step.fit_weights for step in normal.values()}) > 1:
        return None
    formulas = {item: step.formula(item) for item, step in normal.items()}
    codings = {item: sample.reference.coding(formula) for item, formula in formulas.items()}
    if not all(coding.has_plainly(steps) for coding in codings.values()):
        return None
    started = sample.with_values(start)
    columns = dict(start)  # by name; the others are the same in every chain
    for coding in codings.values():
        if not columns.keys() >= set(coding.names):
            matrix = sample.shared(("chain's columns", coding.formula.key), partial(started.model_columns, coding))
            columns = dict(zip(coding.names, matrix.swapaxes(0, 1), strict=True)) | columns
    position = {name: k for k, name in enumerate(columns)}
    whitenings = [sample.reference.whitening(formula).rows for formula in formulas.values()]
    bases = np.zeros((len(steps), len(columns), len(columns)))
    for basis, rows, coding in zip(bases, whitenings, codings.values(), strict=True):
        basis[: len(rows), [position[name] for name in coding.names]] = rows
    state = np.stack(list(columns.values()), axis=1)
    targets, sizes = np.array([position[item] for item in steps]), np.array([len(rows) for rows in whitenings])
    first = next(iter(normal.values()))

    def prepare() -> Chain:
        responded = np.stack([sample.response[item] for item in steps], axis=1)
        return prepare_chain(state, targets, responded, first.fitting(sample).weights)

    models = tuple((item, formula.key) for item, formula in formulas.items())
    chain = sample.shared(("chain", models, first.fit_weights), prepare)
    ranks, exact = normal_chain(state, targets, bases, sizes, chain, iterations, sample.stream(stream))
    imputed = {
        item: record_fits(sample, item, formulas[item], state[:, position[item]].copy(), ranks[:, s], exact[:, s])
        for s, item in enumerate(steps)
    }
    failure = first_failure(*(one.failure for one in imputed.values()))
    return {item: replace(one, failure=failure) for item, one in imputed.items()}
