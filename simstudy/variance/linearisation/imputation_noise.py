"""The variance that random imputation adds to an estimate, given the sample and who responded."""

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.models.donor_fit import DonorFit
from simstudy.methods.properties import Noise
from simstudy.survey.estimands import Estimand
from simstudy.variance.linearisation.terms import item_slopes, model_of

REPEATS = 30


def imputation_variance(completed: Completed, estimand: Estimand) -> np.ndarray | float:
    """By Haziza and Rao (2006), (37), where the values are drawn independently; otherwise by imputing again."""
    situation = completed.situation(estimand)
    if situation.noise_free:
        return 0.0
    members = completed.members()
    if len(members) > 1:
        return np.var([member.estimate(estimand).values for member in members], axis=0, ddof=1) / len(members)
    if situation.method.noise is Noise.INDEPENDENT and situation.has_expectation:
        weights = completed.weights(estimand)
        slopes = item_slopes(completed, estimand, estimand.linearise(completed.columns, weights)[1])
        # Two functions of one item come from the same donor.
        if len(slopes) == len(situation.imputed):
            terms = [(weights * slope) ** 2 * _variances(completed, estimand, name) for name, slope in slopes.items()]
            return np.sum(terms, axis=(0, 2))
    position = [other.key for other in completed.estimands].index(estimand.key)
    return completed.shared("imputed again", lambda: _by_imputing_again(completed))[position]


def _variances(completed: Completed, estimand: Estimand, name: str) -> np.ndarray:
    if name in completed.imputed and (recorded := completed.imputed[name].noise_variance) is not None:
        return recorded
    _, fit = model_of(completed, estimand, name)
    # Beside an item that is drawn, another may be imputed without noise.
    return fit.noise_variance if isinstance(fit, DonorFit) else np.zeros(fit.fitted.shape)


def _by_imputing_again(completed: Completed) -> np.ndarray:
    recipe = completed.recipe()
    estimates = [recipe.relabelled(f"noise:{k}").once(completed.sample).estimates() for k in range(REPEATS)]
    return np.var(estimates, axis=0, ddof=1)
