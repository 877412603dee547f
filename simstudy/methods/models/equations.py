"""Estimating equations, through which a fit or a calibration passes a derivative back (Binder, 1983)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.kernels.cluster_leverage import cluster_gains
from simstudy.kernels.least_squares import (
    PIVOT_TOLERANCE,
    hat_corrections,
    inverses,
    normal_matrices,
    quadratic_forms,
    through_matrices,
)
from simstudy.kernels.sampling import masked
from simstudy.methods.models.grouping import Grouping
from simstudy.survey.stages import Stage

MAX_HAT = 0.75


@dataclass
class Equations:
    """β solves Σ score × z = constant within each class, where a unit's score depends on its predictor x'β.

    x are the `terms`, and z are the same unless they are given as `against`. `curvature` is the derivative of minus
    the score by the predictor. In least squares the score is w (y − x'β), and the curvature is w.
    Matrices are (replicates, terms, units), and other arrays (replicates, units).
    """

    terms: np.ndarray
    grouping: Grouping
    curvature: np.ndarray
    against: np.ndarray | None = None  # only without classes

    @cached_property
    def _inverses(self) -> np.ndarray:
        """Of Σ curvature x z' in each class."""
        if self.against is None:
            return inverses(normal_matrices(self.terms, self.curvature, self.grouping.codes, self.grouping.count)[0])
        matrices = np.nan_to_num((self.terms * self.curvature[:, None]) @ self.against.mT)
        return np.linalg.pinv(matrices, rcond=PIVOT_TOLERANCE)[:, None]

    @property
    def _z(self) -> np.ndarray:
        return self.terms if self.against is None else self.against

    def by_score(self, by_predictor: np.ndarray, at: np.ndarray | None = None) -> np.ndarray:
        """An estimate's derivative by each unit's score, from that by its predictor. It is z'λ, or `at`'λ."""
        z = self._z if at is None else at
        return through_matrices(z, self._inverses, self.terms, by_predictor, self.grouping.codes)

    def newton_step(self, score: np.ndarray) -> np.ndarray:
        """The change in each predictor that would take Σ score z to 0, were the scores linear in it."""
        inverses = np.ascontiguousarray(self._inverses.mT)
        return through_matrices(self.terms, inverses, self._z, score, self.grouping.codes)

    @cached_property
    def hat_values(self) -> np.ndarray:
        """Each unit's share in its own predictor."""
        return self.curvature * quadratic_forms(self._z, self._inverses, self.terms, self.grouping.codes)

    @cached_property
    def correction(self) -> np.ndarray:
        """A fit passes too near its own respondents. Dividing by √(1 − hat) undoes that (MacKinnon and White, 1985)."""
        return hat_corrections(self.hat_values, MAX_HAT)

    def cluster_gains(self, coefficients: np.ndarray, stage: Stage) -> np.ndarray:
        """The like of `correction` for clusters: what to add to the coefficient of each unit's score."""
        assert stage.members is not None
        classes, strata, peers = self.grouping.codes, stage.spread(stage.strata), stage.spread(stage.peers)
        order = np.argsort((strata * self.grouping.count + classes) * stage.strata.shape[1] + stage.members, axis=1)
        design = (strata, stage.members, peers * (not stage.independent), order)
        return cluster_gains(self.terms, self._z, self.curvature, self._inverses, classes, coefficients, *design)

    def explained(self, groups: Grouping) -> np.ndarray:
        """For each unit, the part of being in its group that the terms predict. It is for a fit without classes."""
        sums = np.stack([groups.sums(self.curvature * term) for term in self.terms.swapaxes(0, 1)], axis=1)
        return quadratic_forms(sums, self._inverses, sums, self.grouping.codes) / groups.sums(self.curvature)

    def slope_of(self, predictor: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """A predictor's derivative by a variable in the terms, at fixed coefficients."""
        inverses = np.ascontiguousarray(self._inverses.mT)
        return through_matrices(slope, inverses, self._z, self.curvature * predictor, self.grouping.codes)

    def by_covariate(
        self,
        by_predictor: np.ndarray,
        predictor: np.ndarray,
        score: np.ndarray,
        slope: np.ndarray,
        against_slope: np.ndarray | None = None,
    ) -> np.ndarray:
        """The estimate's derivative by a variable, by which that of x is `slope`, and that of z `against_slope`."""
        by_own_predictor = by_predictor - self.curvature * self.by_score(by_predictor)
        through_score = score * self.by_score(by_predictor, at=slope if against_slope is None else against_slope)
        return by_own_predictor * self.slope_of(predictor, slope) + through_score


@dataclass
class Score:
    """A least-squares prediction that classes are cut from, or that donors are matched on."""

    equations: Equations
    fitted: np.ndarray
    residuals: np.ndarray  # 0 for nonrespondents
    by_counts: bool

    def slope_of(self, values: np.ndarray) -> np.ndarray:
        """Of the respondents' values by the prediction, within its classes. For the item itself it is 1.

        The residuals count by the share of them that a fit takes up, which steadies it where little is predicted.
        """
        weights, ratio = self.equations.curvature, self.equations.grouping.ratio
        taken_up = self.equations.terms.shape[1] / np.maximum(self.equations.grouping.sums(weights != 0), 1)
        centred = self.fitted - ratio(weights * self.fitted, weights)
        along = weights * (centred + taken_up * self.residuals)
        return ratio(along * (values - ratio(weights * values, weights)), along * (centred + self.residuals))


@dataclass
class ResponseEquations:
    """The probabilities solve Σ weights terms (a − p) = 0 within each class, where a is 1 for a respondent."""

    odds: np.ndarray  # of every unit
    terms: np.ndarray
    grouping: Grouping
    weights: np.ndarray
    by_counts: bool  # the weights follow the sample's counts, and not its weights

    @cached_property
    def probabilities(self) -> np.ndarray:
        return 1 / (1 + self.odds)

    @cached_property
    def _expected_weights(self) -> np.ndarray:
        return self.weights * self.probabilities

    @cached_property
    def _equations(self) -> Equations:
        p = self.probabilities
        return Equations(self.terms, self.grouping, self.weights * p * (1 - p))

    def balanced(self, by_log_odds: np.ndarray) -> np.ndarray:
        """The part of an estimate's weighted terms that the fit balances between respondents and the rest.

        It is w p u'b, where b is the regression on the terms u in Haziza and Rao (2006), (38). Through the fit, a
        unit's term gains this times 1 − a/p.
        """
        return self._expected_weights * self._equations.by_score(by_log_odds)

    def among(self, responded: np.ndarray) -> Equations:
        """That regression, as the respondents' own."""
        return Equations(self.terms, self.grouping, masked(responded, self.weights - self._expected_weights, 0.0))

    def by_covariate(self, by_log_odds: np.ndarray, responded: np.ndarray, slope: np.ndarray) -> np.ndarray:
        log_odds = np.log(np.where(self._equations.curvature != 0, self.odds, 1.0))
        score = self.weights * (self.probabilities - responded)
        return self._equations.by_covariate(by_log_odds, log_odds, score, slope)
