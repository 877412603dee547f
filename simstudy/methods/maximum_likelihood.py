"""The normal selection model that Beaumont (2000, section 4) argues against.

The paper gives no formulas for it, so this specification is ours.
"""

import numpy as np
from pydantic import Field

from simstudy.kernels.failures import Failure
from simstudy.language.functions import logistic
from simstudy.methods.base import Imputed
from simstudy.methods.grouping import Grouping
from simstudy.methods.linear_model import LinearModel
from simstudy.survey.sample import Sample

QUADRATURE_NODES = 40


class MaximumLikelihood(LinearModel):
    """A normal model with response that depends on the item, by maximum likelihood.

    y ~ Normal(x'β, σ²v) and p = floor + (1 − floor) logistic(α0 + α1 y).

    Maximises Σ_r w [log density + log p(y)] + Σ_o w log E[1 − p(Y)] by BFGS, from the respondents'
    fit and α1 = 0, and imputes E[Y (1 − p(Y))] / E[1 − p(Y)].
    """

    floor: float = Field(default=0.0, ge=0, lt=1)

    slow = True

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        responded, y, w = sample.response[item], sample.zero_filled(item), sample.weights
        x, v = sample.matrix(self.formula(item)), np.ones(y.shape) * self.variances(sample, item)
        weights, missing = w * responded / v, ~responded & (w != 0)
        _, failure = Grouping.single(y.shape).project(x, weights, weights * y, missing)
        values = y.copy()
        for r in np.flatnonzero((failure == 0) & missing.any(axis=1)):
            kept = w[r] != 0
            imputed = self._fit(x[r].T[kept], y[r, kept], responded[r, kept], w[r, kept], v[r, kept])
            if imputed is None:
                failure[r] = Failure.NOT_CONVERGED
            else:
                values[r, missing[r]] = imputed
        return Imputed(values, failure)

    def _fit(self, x: np.ndarray, y: np.ndarray, a: np.ndarray, w: np.ndarray, v: np.ndarray) -> np.ndarray | None:
        from scipy.optimize import minimize

        centre, scale = y[a].mean(), y[a].std()
        w, root = w / w.sum(), np.sqrt(v / v.mean())
        start = np.linalg.lstsq(x[a] / root[a, None], y[a] / root[a], rcond=None)[0]
        # Work with the residuals from this start, in units of the respondents' SD.
        offset, seen = (x @ start - centre) / scale, (y[a] - centre) / scale
        spread = np.sqrt(np.mean(((seen - offset[a]) / root[a]) ** 2))
        if not spread > 1e-8:
            return None
        nodes, masses = np.polynomial.hermite_e.hermegauss(QUADRATURE_NODES)

        def posterior(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            noise = np.exp(theta[-3]) * root[~a, None] * nodes
            candidates = (offset[~a] + x[~a] @ theta[:-3])[:, None] + noise
            refusal = logistic(-theta[-2] - theta[-1] * candidates)
            return noise, candidates, refusal, masses * refusal

        def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
            sd = np.exp(theta[-3]) * root[a]
            z = (seen - offset[a] - x[a] @ theta[:-3]) / sd
            s = logistic(theta[-2] + theta[-1] * seen)
            p = self.floor + (1 - self.floor) * s
            answer = w[a] * (1 - self.floor) * s * (1 - s) / p
            noise, candidates, refusal, mass = posterior(theta)
            refuse = -w[~a, None] * mass * (1 - refusal) / mass.sum(axis=1, keepdims=True)
            value = w[a] @ (np.log(p / sd) - z**2 / 2) + w[~a] @ np.log(mass.sum(axis=1))
            gradient = [
                *(x[a].T @ (w[a] * z / sd) + theta[-1] * x[~a].T @ refuse.sum(axis=1)),
                w[a] @ (z**2 - 1) + theta[-1] * (refuse * noise).sum(),
                answer.sum() + refuse.sum(),
                answer @ seen + (refuse * candidates).sum(),
            ]
            return -value, -np.array(gradient)

        rate = np.clip((w[a].sum() - self.floor) / (1 - self.floor), 0.01, 0.99)
        first = np.r_[np.zeros(x.shape[1]), np.log(spread), np.log(rate / (1 - rate)), 0.0]
        result = minimize(objective, first, jac=True, method="BFGS", options={"gtol": 1e-8, "maxiter": 300})
        # A slope this steep is a step function: the maximum is at infinity.
        if not (np.abs(result.jac).max() < 1e-6 and abs(result.x[-1]) < 50):
            return None
        _, candidates, _, mass = posterior(result.x)
        return centre + scale * (mass * candidates).sum(axis=1) / mass.sum(axis=1)
