"""The normal selection model that Beaumont (2000, section 4) argues against.

The paper gives no formulas for it, so this specification is ours.
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from simstudy.kernels.failures import Failure
from simstudy.language.functions import logistic
from simstudy.methods.base import Imputed
from simstudy.methods.models.grouping import one_class
from simstudy.methods.models.linear_fit import WeightedItem
from simstudy.methods.models.options import Fitted, LinearModel
from simstudy.methods.properties import Properties
from simstudy.survey.checkpoint import checkpoint
from simstudy.survey.sample import Sample

QUADRATURE_NODES = 40


class MaximumLikelihood(LinearModel, Fitted):
    """A normal model with response that depends on the item, by maximum likelihood.

    y ~ Normal(x'β, σ²v) and p = floor + (1 − floor) logistic(α0 + α1 y).

    Maximises Σ_r w [log density + log p(y)] + Σ_o w log E[1 − p(Y)] by BFGS, from the respondents'
    fit and α1 = 0, and imputes E[Y (1 − p(Y))] / E[1 − p(Y)].
    """

    kind = "maximum_likelihood"

    floor: float = Field(default=0.0, ge=0, lt=1, description="the lowest response probability")

    @property
    def properties(self) -> Properties:
        return Properties(predicts=True, slow=True)

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        sample = self.fitting(sample)
        responded = sample.response[item]
        recipients = sample.recipients(item)
        y = sample.zero_filled(item)
        x = sample.matrix(self.formula(item))
        variances = np.ones(y.shape) * self.variances(sample, item)
        weighted = WeightedItem(y, responded, sample.weights * responded, variances)
        failure = weighted.fit(x, one_class(sample), recipients).failure
        values = y.copy()
        for r in np.flatnonzero((failure == 0) & recipients.any(axis=1)):
            checkpoint()
            kept = sample.present[r]
            likelihood = _Likelihood(
                x[r].T[kept], y[r, kept], responded[r, kept], sample.weights[r, kept], variances[r, kept], self.floor
            )
            theta = likelihood.maximise()
            if theta is None:
                failure[r] = Failure.NOT_CONVERGED
            else:
                values[r, recipients[r]] = likelihood.conditional_means(theta)
        return Imputed(values, failure)


class _Quadrature(NamedTuple):
    """(nonrespondents, nodes)."""

    errors: np.ndarray
    values: np.ndarray
    refusal: np.ndarray  # 1 − logistic(α0 + α1 y)
    mass: np.ndarray  # of a node, given nonresponse, up to a constant


class _Likelihood:
    """Of one sample, in units of the respondents' SD. θ is (β less its least-squares start, log σ, α0, α1)."""

    def __init__(
        self, x: np.ndarray, y: np.ndarray, responded: np.ndarray, weights: np.ndarray, v: np.ndarray, floor: float
    ) -> None:
        self.x = x
        self.responded = responded
        self.weights = weights / weights.sum()
        self.roots = np.sqrt(v / v.mean())
        self.floor = floor
        self.centre = y[responded].mean()
        self.scale = y[responded].std()
        self.seen = (y[responded] - self.centre) / self.scale
        roots = self.roots[responded]
        start = np.linalg.lstsq(x[responded] / roots[:, None], y[responded] / roots, rcond=None)[0]
        self.offset = (x @ start - self.centre) / self.scale
        self.nodes, self.masses = np.polynomial.hermite_e.hermegauss(QUADRATURE_NODES)

    def _quadrature(self, theta: np.ndarray) -> _Quadrature:
        missing = ~self.responded
        log_sigma, intercept, slope = theta[-3:]
        errors = np.exp(log_sigma) * self.roots[missing, None] * self.nodes
        values = (self.offset[missing] + self.x[missing] @ theta[:-3])[:, None] + errors
        refusal = logistic(-intercept - slope * values)
        return _Quadrature(errors, values, refusal, self.masses * refusal)

    def _negative_with_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        a, w, x = self.responded, self.weights, self.x
        log_sigma, intercept, slope = theta[-3:]
        sd = np.exp(log_sigma) * self.roots[a]
        z = (self.seen - self.offset[a] - x[a] @ theta[:-3]) / sd
        willing = logistic(intercept + slope * self.seen)
        p = self.floor + (1 - self.floor) * willing
        nodes = self._quadrature(theta)
        value = w[a] @ (np.log(p / sd) - z**2 / 2) + w[~a] @ np.log(nodes.mass.sum(axis=1))
        # Derivatives by the response model's linear predictor.
        of_answers = w[a] * (1 - self.floor) * willing * (1 - willing) / p
        of_refusals = -w[~a, None] * nodes.mass * (1 - nodes.refusal) / nodes.mass.sum(axis=1, keepdims=True)
        gradient = [
            *(x[a].T @ (w[a] * z / sd) + slope * x[~a].T @ of_refusals.sum(axis=1)),
            w[a] @ (z**2 - 1) + slope * (of_refusals * nodes.errors).sum(),
            of_answers.sum() + of_refusals.sum(),
            of_answers @ self.seen + (of_refusals * nodes.values).sum(),
        ]
        return -value, -np.array(gradient)

    def maximise(self) -> np.ndarray | None:
        from scipy.optimize import minimize

        a = self.responded
        sigma = np.sqrt(np.mean(((self.seen - self.offset[a]) / self.roots[a]) ** 2))
        if not sigma > 1e-8:
            return None
        rate = np.clip((self.weights[a].sum() - self.floor) / (1 - self.floor), 0.01, 0.99)
        start = np.r_[np.zeros(self.x.shape[1]), np.log(sigma), np.log(rate / (1 - rate)), 0.0]
        options = {"gtol": 1e-8, "maxiter": 300}
        result = minimize(self._negative_with_gradient, start, jac=True, method="BFGS", options=options)
        # A slope this steep is a step function: the maximum is at infinity.
        converged = np.abs(result.jac).max() < 1e-6 and abs(result.x[-1]) < 50
        return result.x if converged else None

    def conditional_means(self, theta: np.ndarray) -> np.ndarray:
        nodes = self._quadrature(theta)
        return self.centre + self.scale * (nodes.mass * nodes.values).sum(axis=1) / nodes.mass.sum(axis=1)
