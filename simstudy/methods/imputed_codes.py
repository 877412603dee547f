"""Imputed values that no respondent could have, in an item that an estimand compares with its codes."""

from collections.abc import Iterator

import numpy as np

from simstudy.language.inspection import comparisons
from simstudy.methods.completed import Completed
from simstudy.methods.imputation.two_part import TwoPart
from simstudy.methods.models.categories import FEW_CODES
from simstudy.survey.coefficients import Coefficient
from simstudy.survey.estimands import Estimand


def units_off_their_codes(completed: Completed, estimand: Estimand) -> Iterator[np.ndarray]:
    """For each comparison, those whose imputed value is none that the item has in the population or the real sample.

    An amount with a heap at a code, as incomes have at 0, takes new values rightly if its method also imputes the code.
    """
    sample = completed.sample
    for item, codes in _compared(completed, estimand):
        if codes == [0] and isinstance(completed.imputer(item), TwoPart):
            continue
        imputed, levels = completed.imputed[item], sample.levels(item)
        recipients = sample.recipients(item) & completed.kept(estimand) & (imputed.failure == 0)[:, None]
        if len(levels) > FEW_CODES and codes:
            recipients &= ~(recipients & np.isin(imputed.values, codes)).any(axis=1, keepdims=True)
        yield recipients & ~np.isin(imputed.values, levels)


def _compared(completed: Completed, estimand: Estimand) -> Iterator[tuple[str, list[str | float]]]:
    """Each imputed item with the codes that it is compared with. A category of a model has none: all its levels count.

    A limit, as in `grade >= 3`, is a code where it is one of the item's few values.
    """
    items = completed.imputed.keys() & completed.sample.response.keys()
    expressions = [*estimand.derived.values(), *estimand.domains]
    if isinstance(estimand, Coefficient):
        expressions += estimand.predictors.terms
        for term, reading in zip(estimand.predictors.terms, estimand.predictors.readings, strict=True):
            category = reading.category or term.text in completed.sample.reference.declared_levels
            if category and term.is_variable and term.text in items:
                yield term.text, []
    for comparison in (own for expression in expressions for own in comparisons(expression) if own.variable in items):
        levels = completed.sample.levels(comparison.variable)
        codes = [code for code in comparison.literals if code in levels]
        if codes and (comparison.names_levels or len(levels) <= FEW_CODES):
            yield comparison.variable, codes
