"""A method with one estimand: the facts that decide how its variance can be estimated."""

from collections.abc import Container
from dataclasses import dataclass, replace

from simstudy.methods.properties import Noise, Properties, ResponseFit, Smoothness
from simstudy.survey.estimands import Estimand, Quantile
from simstudy.survey.supplied_weights import SuppliedWeights


@dataclass(frozen=True)
class Situation:
    method: Properties
    estimand: Estimand
    missing: tuple[str, ...]  # the estimand's variables that the method finds incomplete
    supplied: SuppliedWeights | None  # a real sample's replicate weights
    of_domain: bool

    @classmethod
    def of(
        cls,
        method: Properties,
        estimand: Estimand,
        items: Container[str],
        supplied: SuppliedWeights | None = None,
        scoped: bool = False,
    ) -> "Situation":
        needed = dict.fromkeys([*estimand.variables, *method.also_requires])
        missing = [name for name in needed if name in items and method.meets_nonresponse]
        if set(missing).intersection(method.response_variables):
            method = replace(method, response_fit=ResponseFit.ITERATED)
        if set(missing).intersection(method.response_jumps_in):
            method = replace(method, smoothness=Smoothness.STEPPED)
        return cls(method, estimand, tuple(missing), supplied, scoped or bool(estimand.where))

    @property
    def imputed(self) -> tuple[str, ...]:
        return self.missing if self.method.imputes else ()

    @property
    def untouched(self) -> bool:
        """Whether the estimate is that of the full sample with its design weights."""
        return not self.missing and not self.method.population_totals

    @property
    def linear(self) -> bool:
        """Whether the estimand is a function of totals that are linear in the imputed items."""
        return self.estimand.linear_in(self.imputed)

    @property
    def jumps(self) -> bool:
        """Whether an argument jumps where an imputed value crosses a threshold."""
        return any(expression.jumps_in(self.imputed) for expression in self.estimand.derived.values())

    @property
    def donated(self) -> bool:
        """Whether each argument is linear in the items, or else a function of one item that its donor supplies."""
        return self.method.donates and all(
            expression.linear_in(self.imputed) or len(set(expression.variables)) == 1
            for expression in self.estimand.derived.values()
        )

    @property
    def linearisable(self) -> bool:
        method, estimand = self.method, self.estimand
        if estimand.python:
            return False
        if not self.imputed:
            return not (estimand.of_sample and method.population_totals)
        whole_totals = estimand.linear and estimand.weighted and not estimand.where
        if not method.linear or (method.calibrated and not whole_totals):
            return False
        if isinstance(estimand, Quantile):
            return method.donates and len(estimand.variables) == 1
        return self.linear or (estimand.of_totals and self.donated)

    @property
    def beyond_nonresponse_variance(self) -> bool:
        """Whether it can neither be linearised nor simulated by imputing again."""
        return not self.imputed and not self.linearisable

    @property
    def has_expectation(self) -> bool:
        """Whether `Method.expected` gives the estimate's mean over the imputation's noise, to the first order."""
        method, estimand = self.method, self.estimand
        if not self.imputed or method.noise is Noise.NONE:
            return True
        if method.noise is Noise.UNKNOWN or not method.offers_expectation:
            return False
        return self.linear or (estimand.of_totals and self.donated) or self._of_joint_moments

    @property
    def _of_joint_moments(self) -> bool:
        estimand = self.estimand
        return estimand.of_moments and set(estimand.arguments) <= set(self.method.joint_items)

    @property
    def noise_free(self) -> bool:
        """Whether random imputation adds nothing to the estimate's variance."""
        method, estimand = self.method, self.estimand
        if not self.imputed or method.noise is Noise.NONE:
            return True
        whole_weighted = estimand.weighted and not estimand.where
        return method.noise is Noise.BALANCED and whole_weighted and (estimand.linear or self._of_joint_moments)
