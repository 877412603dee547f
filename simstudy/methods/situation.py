"""A method with one estimand: the facts that decide how its variance can be estimated."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from simstudy.methods.base import Task
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.pipeline import Pipeline
from simstudy.methods.properties import Noise, Properties, ResponseFit, Smoothness, at_least, in_a_row
from simstudy.methods.weighting.base import Weighter
from simstudy.methods.written.lines import Lines
from simstudy.methods.written.operations import WEIGHT
from simstudy.survey.estimands import Estimand, Quantile
from simstudy.survey.own_estimates import OwnEstimate
from simstudy.survey.population import Population
from simstudy.survey.supplied_weights import SuppliedWeights


class _Treatment(NamedTuple):
    method: Properties
    imputed: tuple[str, ...]
    weighted_for: tuple[str, ...]
    written: bool


def _treatment(pipeline: Pipeline, tasks: list[Task], variables: list[str]) -> _Treatment:
    """From the steps that these variables' estimates depend on."""
    needed = dict.fromkeys(variables)
    relevant: list[Task] = []
    for task in reversed(tasks):
        only_imputes = isinstance(task.step, Imputer) and not task.step.properties.opaque
        if len(pipeline.steps) == 1 or not only_imputes or not needed.keys().isdisjoint(task.filled):
            relevant.insert(0, task)
            needed |= dict.fromkeys(task.fed)
    of_lines = [task for task in relevant if isinstance(task.step, Lines)]
    by_imputers = {name for task in relevant if task not in of_lines for name in task.filled}
    by_lines = {name for task in of_lines for name in task.filled if name in variables or name in task.gaps.items}
    imputed = tuple(name for name in needed if name in by_imputers or name in by_lines)
    weighters = [task for task in relevant if isinstance(task.step, Weighter)]
    weighted_for = tuple(name for task in weighters for name in task.step.conditions(task))  # type: ignore[attr-defined]
    weighted_for += tuple(
        name for task in of_lines if task.step.properties.changes_full_sample for name in task.items or [WEIGHT]
    )
    each = [_in_place(task, relevant[k + 1 :], set(needed)) for k, task in enumerate(relevant)]
    method = in_a_row(each) if each else pipeline.properties
    return _Treatment(
        replace(method, completions=pipeline.properties.completions), imputed, weighted_for, bool(of_lines)
    )


def _in_place(task: Task, later: list[Task], needed: set[str]) -> Properties:
    """A step's properties, with what its items and the later steps change in them."""
    own, items = task.step.properties, needed.intersection(task.filled)
    if items.intersection(own.response_variables):
        own = replace(own, response_fit=ResponseFit.ITERATED)
    if items.intersection(own.response_jumps_in):
        own = replace(own, smoothness=Smoothness.STEPPED)
    if any(isinstance(other.step, Weighter) for other in later):
        # Balancing and Beaumont's calibration hold for the weights that reached the step.
        noise = Noise.DEPENDENT if own.noise is Noise.BALANCED else own.noise
        own = replace(own, noise=noise, linear=own.linear and not own.calibrated)
    read = [(other.step, name) for other in later for name in items.intersection(other.fed)]
    if isinstance(task.step, Lines):
        moving, jumps = task.step.moving([WEIGHT, *task.fed])
        rough = [reader.jumps_in(name) for reader, name in read if name in moving]
        own = replace(
            own,
            has_derivative=not (jumps or any(rough))
            and all(reader.follows_smoothly(name) for reader, name in read if name in moving),
        )
        return at_least(own, Smoothness.STEPPED) if jumps or any(rough) else own
    for reader, name in read:
        as_fitted = own.noise is Noise.NONE and own.smoothness is not Smoothness.ROUGH
        as_fitted &= not (own.calibrated or own.bias_adjusted)
        own = replace(own, linear=own.linear and as_fitted and reader.follows_smoothly(name))
        if own.noise is not Noise.NONE:
            own = replace(
                own, offers_expectation=False, noise=own.noise if own.noise is Noise.UNKNOWN else Noise.DEPENDENT
            )
        elif reader.jumps_in(name):
            own = at_least(own, Smoothness.STEPPED)
    return own


@dataclass(frozen=True)
class Situation:
    method: Properties  # of the steps that the estimate depends on
    imputed: tuple[str, ...]  # the estimand's variables that are, and those that later steps read
    weighted_for: tuple[str, ...]  # the items and conditions by which units lose their weight
    written: bool  # some of the steps are lines
    estimand: Estimand
    one_step: bool
    supplied: SuppliedWeights | None  # a real sample's replicate weights
    of_domain: bool

    @classmethod
    def of(
        cls, pipeline: Pipeline, estimand: Estimand, population: Population, supplied: SuppliedWeights | None = None
    ) -> "Situation":
        """`population` is the one that the pipeline starts from."""
        variables = estimand.variables
        treatment = population.shared(
            ("treatment", pipeline.key, tuple(variables)),
            lambda: _treatment(pipeline, pipeline.tasks(population, variables, variables), variables),
        )
        scoped = bool(pipeline.scope) or population.inside is not None and not population.inside.all()
        return cls(
            *treatment,
            estimand,
            len(pipeline.steps) == 1 and not treatment.written,
            supplied,
            scoped or bool(estimand.domains),
        )

    @classmethod
    def supposed(cls, pipeline: Pipeline, estimand: Estimand) -> "Situation":
        """Before the data are known, when any variable that could be imputed may turn out to be missing."""
        items = [*estimand.variables, *(name for step in pipeline.steps[1:] for name in step.covariates)]
        by_default = pipeline.changing(lambda step: step.changed(response=None) if isinstance(step, Weighter) else step)
        return cls.of(by_default, estimand, Population({}, (1, 0), list(dict.fromkeys(items))))

    @property
    def missing(self) -> tuple[str, ...]:
        """All that the method finds incomplete."""
        return self.imputed + self.weighted_for

    @property
    def own_imputed(self) -> tuple[str, ...]:
        return tuple(name for name in self.imputed if name in self.estimand.variables)

    @property
    def domain_imputed(self) -> bool:
        return not set(self.imputed).isdisjoint(self.estimand.domain_items)

    @property
    def related_pairs(self) -> list[tuple[str, str]]:
        """The estimand's, and those of an imputed domain's variable with each other variable."""
        of_domain = (name for name in self.imputed if name in self.estimand.domain_items)
        pairs = [(name, other) for name in of_domain for other in self.estimand.variables if other != name]
        return [*self.estimand.related_pairs, *pairs, *((other, name) for name, other in pairs)]

    @property
    def untouched(self) -> bool:
        """Whether the estimate is that of the full sample with its design weights."""
        return not self.missing and not self.method.changes_full_sample

    @property
    def linear(self) -> bool:
        """Whether the estimand is a function of totals that are linear in the imputed items, if it has any."""
        return not self.own_imputed or self.estimand.linear_in(self.imputed)

    @property
    def jumps(self) -> bool:
        """Whether an argument or a domain jumps where an imputed value crosses a threshold."""
        return self.domain_imputed or any(own.jumps_in(self.imputed) for own in self.estimand.derived.values())

    @property
    def donated(self) -> bool:
        """Whether each argument is linear in the items, or else a function of one item that its donor supplies."""
        return (self.method.donates and not self.domain_imputed) and all(
            expression.linear_in(self.imputed) or len(set(expression.variables)) == 1
            for expression in self.estimand.derived.values()
        )

    @property
    def linear_in_weights(self) -> bool:
        """Whether it has a linearisation once any imputed values are taken as given."""
        if isinstance(self.estimand, OwnEstimate) and (self.random or len(self.imputed) > 1 and not self.method.linear):
            return False
        return not self.estimand.python and not (self.estimand.of_sample and self.method.changes_full_sample)

    @property
    def random(self) -> bool:
        """Whether the method's noise, if it has any, can reach the estimate."""
        return bool(self.imputed or self.written or self.method.opaque) and self.method.noise is not Noise.NONE

    @property
    def linearisable(self) -> bool:
        method, estimand = self.method, self.estimand
        if not self.imputed or not self.linear_in_weights:
            return self.linear_in_weights and not self.random
        if isinstance(estimand, OwnEstimate):
            return True
        whole_totals = estimand.linear and estimand.weighted and not estimand.domains
        if not method.linear or (method.calibrated and not whole_totals):
            return False
        if isinstance(estimand, Quantile) and self.own_imputed:
            return self.donated and len(estimand.argument_variables) == 1
        return self.linear or (estimand.of_totals and self.donated)

    @property
    def matched(self) -> bool:
        """Whether there is a linearisation after matching."""
        return bool(self.imputed) and self.method.matches and self.linearisable

    @property
    def beyond_nonresponse_variance(self) -> bool:
        """Whether it can neither be linearised nor simulated by imputing again."""
        return (not self.imputed or bool(self.weighted_for)) and not self.linear_in_weights

    @property
    def has_expectation(self) -> bool:
        """Whether `Pipeline.expected` gives the estimate's mean over the imputation's noise, to the first order."""
        method, estimand = self.method, self.estimand
        if not self.random:
            return True
        if method.noise is Noise.UNKNOWN or not method.offers_expectation:
            return False
        return self.linear or (estimand.of_totals and self.donated) or self._of_joint_moments

    @property
    def _of_joint_moments(self) -> bool:
        estimand = self.estimand
        return (
            estimand.of_moments and set(estimand.arguments) <= set(self.method.joint_items) and not self.domain_imputed
        )

    @property
    def noise_free(self) -> bool:
        """Whether random imputation adds nothing to the estimate's variance."""
        method, estimand = self.method, self.estimand
        if not self.random:
            return True
        whole_weighted = estimand.weighted and not estimand.domains
        return method.noise is Noise.BALANCED and whole_weighted and (estimand.linear or self._of_joint_moments)
