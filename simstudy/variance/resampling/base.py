"""What the bootstraps and the jackknives share: one sample at a time, failed sets, and the nonresponse variance."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field

from simstudy.kernels.failures import Failure
from simstudy.methods.base import first_failure
from simstudy.methods.completed import Completed, Recipe
from simstudy.methods.derivative import Form
from simstudy.methods.properties import Smoothness
from simstudy.methods.situation import Situation
from simstudy.survey.estimands import Estimand, Quantile
from simstudy.survey.sample import Sample
from simstudy.survey.stages import Draw
from simstudy.variance.estimators.base import NORMAL_OR_WOODRUFF, Variance, VarianceEstimator
from simstudy.variance.estimators.linearised import Linearised, variance_through_weights
from simstudy.variance.linearisation.nonresponse import nonresponse_terms, nonresponse_variance
from simstudy.variance.linearisation.pairs import Pairs
from simstudy.variance.linearisation.terms import AS_GIVEN, linearise
from simstudy.variance.linearisation.woodruff import share_below, woodruff
from simstudy.variance.resampling.simulated_nonresponse import NonresponseSimulation

MAX_FAILED_SHARE = 0.2
NEGLIGIBLE_FRACTION = 0.002
NONRESPONSE_VARIANCE = "add the variance that nonresponse has even in a census"


@dataclass
class Replicated:
    """One sample's estimates over the sets of weights, (estimands, sets), and the variances that they give."""

    estimates: np.ndarray
    variances: np.ndarray
    failure: int = 0


class Resampling(VarianceEstimator):
    """The whole method is redone on each set of replicate weights, or each bootstrap sample."""

    slow = True

    interval: Literal["normal", "t"] = "normal"
    nonresponse_variance: bool = Field(default=False, description=NONRESPONSE_VARIANCE)

    @property
    def sets(self) -> int:
        """Roughly how many times the method is redone."""
        return 100

    def design(self, draw: Draw) -> Draw:
        """The design whose variance it estimates."""
        return draw

    def fractions(self, draw: Draw, estimand: Estimand) -> np.ndarray:
        """The share of each unit's variance that the replicates leave out."""
        return self.design(draw).fractions

    def replicate(self, completed: Completed, estimands: Sequence[Estimand]) -> list[Replicated | None]:
        """For each sample of the block; None for one that is not wanted, or has nothing to resample."""
        raise NotImplementedError

    def shares_runs(self, completed: Completed, estimands: Sequence[Estimand]) -> bool:
        """Whether estimands of the sample can be replicated together with those of the population."""
        return False

    def left_out_noise(self, completed: Completed, estimand: Estimand) -> np.ndarray | float:
        """The variance of random imputation, where the replicates do not show it."""
        return 0.0

    def lonely_factor(self, completed: Completed, estimand: Estimand) -> np.ndarray | float:
        return completed.sample.draw.lonely_factor(partial(completed.contributing, estimand))

    def estimate_all(self, completed: Completed, estimands: Sequence[Estimand], level: float) -> list[Variance]:
        variances: dict[str, Variance] = {}
        for alike in _alike(completed, estimands, whatever_target=self.shares_runs(completed, estimands)):
            replicated = self.replicate(completed, alike)
            for position, estimand in enumerate(alike):
                variance = variances[estimand.key] = self._collect(completed, estimand, replicated, position, level)
                variance.value = variance.value + self.left_out_noise(completed, estimand)
        if self.nonresponse_variance:
            for estimand, omitted in zip(estimands, self.omitted(completed, estimands, self.sets), strict=True):
                variance = variances[estimand.key]
                variance.failure = first_failure(variance.failure, np.isnan(omitted) * Failure.RESAMPLE)
                variance.value = variance.value + omitted
        return [variances[estimand.key] for estimand in estimands]

    def _collect(
        self, completed: Completed, estimand: Estimand, replicated: list[Replicated | None], position: int, level: float
    ) -> Variance:
        values = np.array([one.variances[position] if one else 0.0 for one in replicated])
        failure = np.array([one.failure if one else 0 for one in replicated], np.int32) * np.isnan(values)
        failed_sets = np.array([np.isnan(one.estimates[position]).sum() if one else 0 for one in replicated])
        factor = self.lonely_factor(completed, estimand)
        variance = Variance(values * factor, failure, facts={"failed sets of weights": failed_sets * ~np.isnan(values)})
        if self.interval == "percentile":
            estimates = completed.estimate(estimand).values
            each = [one.estimates[position] if one else estimates[[r]] for r, one in enumerate(replicated)]
            limits = np.array([_percentiles(estimates, level) for estimates in each]).T
            variance.limits = limits + (np.sqrt(factor) - 1) * (limits - estimates)
        return variance

    def omitted(
        self, completed: Completed, estimands: Sequence[Estimand], sets: int, wanted: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """The nonresponse variance of each estimand. A simulation makes up to `sets` runs for each `wanted` sample."""
        draw = completed.sample.draw
        wanted = completed.sample.wanted if wanted is None else wanted
        found: dict[str, np.ndarray] = {}
        to_simulate = []
        for estimand in estimands:
            situation = completed.situation(estimand)
            if not situation.missing:
                found[estimand.key] = np.zeros(len(wanted))
            elif has_linear_nonresponse(situation):
                found[estimand.key] = self._by_linearisation(completed, estimand, Form())
            else:
                # The imputation's part is simulated, and that of any weighting is still linearised.
                weighted = situation.weighted_for and situation.linear_in_weights
                found[estimand.key] = self._by_linearisation(completed, estimand, AS_GIVEN) if weighted else np.zeros(1)
                to_simulate.append(estimand)
        for alike in _alike(completed, to_simulate, by_domain=True):
            simulated = _by_simulation(
                completed, alike, self.design(draw), self.fractions(draw, alike[0]), sets, wanted
            )
            found |= {own.key: found[own.key] + values for own, values in zip(alike, simulated, strict=True)}
        return [found[estimand.key] for estimand in estimands]

    def _by_linearisation(self, completed: Completed, estimand: Estimand, form: Form) -> np.ndarray:
        draw = completed.sample.draw

        def of_smooth(completed: Completed, estimand: Estimand) -> np.ndarray:
            one = completed if form.refits_imputation else completed.members()[0]
            linearisation = linearise(one, estimand, form)
            terms = nonresponse_terms(one, estimand, linearisation, self.fractions(draw, estimand))
            return nonresponse_variance(one, estimand, linearisation, self.design(draw), terms)

        if not isinstance(estimand, Quantile):
            return of_smooth(completed, estimand)
        # The whole interval gives a steadier density than this part of it would.
        whole = Linearised(corrected=True).variance if form.refits_imputation else variance_through_weights
        at_quantile, share = share_below(completed, estimand)
        of_share = whole(at_quantile, share)
        part = np.where(of_share > 0, of_smooth(at_quantile, share) / of_share, 0.0)
        return part * woodruff(completed, estimand, whole).value


class WoodruffByResampling(Resampling):
    """For Woodruff's limits it is the distribution function at a quantile that is resampled."""

    interval: Literal["normal", "t"] | None = Field(default=None, description=NORMAL_OR_WOODRUFF)  # type: ignore[assignment]

    def estimate_all(self, completed: Completed, estimands: Sequence[Estimand], level: float) -> list[Variance]:
        variances = {
            estimand.key: self._by_woodruff(completed, estimand, level)
            for estimand in estimands
            if isinstance(estimand, Quantile) and self.interval is None
        }
        others = [estimand for estimand in estimands if estimand.key not in variances]
        variances |= zip(
            (estimand.key for estimand in others), super().estimate_all(completed, others, level), strict=True
        )
        return [variances[estimand.key] for estimand in estimands]

    def _by_woodruff(self, completed: Completed, quantile: Quantile, level: float) -> Variance:
        at_quantile, share = share_below(completed, quantile)
        (of_share,) = super().estimate_all(at_quantile, [share], level)
        variance = woodruff(completed, quantile, lambda *_: np.maximum(of_share.value, 0), level)
        return replace(variance, failure=of_share.failure, facts=of_share.facts)


def has_linear_nonresponse(situation: Situation) -> bool:
    """After matching the linearisation holds the noise of the choice of donors, which resampling has counted."""
    return situation.linearisable and not situation.matched


def _by_simulation(
    completed: Completed,
    estimands: Sequence[Estimand],
    design: Draw,
    fractions: np.ndarray,
    sets: int,
    wanted: np.ndarray,
) -> np.ndarray:
    sample = completed.sample
    situation = completed.situation(estimands[0])
    twice = not situation.has_expectation or situation.method.smoothness is Smoothness.ROUGH
    largest = np.ones(len(fractions)) if estimands[0].of_sample else (fractions * sample.present).max(axis=1)
    variances = np.zeros((len(estimands), len(fractions)))
    rows = np.flatnonzero(wanted & (largest > NEGLIGIBLE_FRACTION)).tolist()
    if rows:
        pairs = Pairs.of(sample, design, estimands[0].of_sample)
        simulation = NonresponseSimulation(recipe_for(completed, estimands), sample, fractions, twice, pairs)
        for r in rows:
            # A small part of the variance needs less precision.
            variances[:, r] = simulation.variances(r, max(round(sets * min(2 * largest[r], 1)), min(sets, 10)))
    return variances


def _alike(
    completed: Completed, estimands: Sequence[Estimand], by_domain: bool = False, whatever_target: bool = False
) -> list[list[Estimand]]:
    """The estimands in lists that can share their runs of the method."""
    lists: dict[Any, list[Estimand]] = defaultdict(list)
    for estimand in estimands:
        situation = completed.situation(estimand)
        domains = tuple(domain.key for domain in estimand.domains)
        units = (estimand.weighted, situation.linear, domains) if by_domain else None
        noise = (situation.has_expectation, situation.method.noise)
        lists[noise, whatever_target or estimand.of_sample, units].append(estimand)
    return list(lists.values())


def recipe_for(completed: Completed, estimands: Sequence[Estimand]) -> Recipe:
    """Without the method's noise, where the estimands allow that."""
    has_expectation = completed.situation(estimands[0]).has_expectation
    method = completed.method.expected if has_expectation else completed.method
    imputes = any(completed.items(estimand) for estimand in estimands)
    return Recipe(method, completed.label, estimands, completed.variables if imputes else ())


def samples_to_redo(sample: Sample, estimates: np.ndarray) -> list[int]:
    """Those that have an estimate and a sampling variance."""
    estimable = sample.draw.varies() & ~sample.draw.lone()
    return np.flatnonzero(sample.wanted & estimable & np.isfinite(estimates).any(axis=0)).tolist()


def over_usable_sets(sample: Sample, estimates: np.ndarray, squares: np.ndarray, shares: np.ndarray) -> Replicated:
    """The sum of each set's part of the variance. Those that failed are left out, and the others scaled up."""
    usable = np.isfinite(squares)
    variances = np.where(usable, squares, 0.0).sum(axis=1) * shares.sum() / (usable @ shares)
    too_many = (~usable).mean(axis=1) > MAX_FAILED_SHARE
    if not too_many.any():
        return Replicated(estimates, variances)
    causes = [sample.reasons[Failure.RESAMPLE], sample.reasons[sample.reasons.last_refit]]
    failure = sample.reasons.code(": ".join(filter(None, causes)))
    return Replicated(estimates, np.where(too_many, np.nan, variances), failure)


def mean_of_usable(estimates: np.ndarray) -> np.ndarray:
    usable = np.isfinite(estimates)
    if usable.all():
        return estimates.sum(axis=-1, keepdims=True) / estimates.shape[-1]
    return np.where(usable, estimates, 0.0).sum(axis=-1, keepdims=True) / usable.sum(axis=-1, keepdims=True)


def _percentiles(estimates: np.ndarray, level: float) -> np.ndarray:
    """The order statistics αB and (1 − α)B."""
    tails = np.round([0.5 - level / 2, 0.5 + level / 2], 12) - 1e-13
    return np.sort(estimates)[np.ceil(tails * np.isfinite(estimates).sum()).astype(int) - 1]
