"""Calibration of the respondents' weights."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from simstudy.errors import InputError, unknown
from simstudy.kernels import calibration as kernel
from simstudy.kernels.failures import Failure
from simstudy.language.coding import level_labels
from simstudy.language.formulas import Formula
from simstudy.language.options import Factors, at, parse_formula, parsed_by
from simstudy.methods.base import Task, first_failure
from simstudy.methods.derivative import Derivative
from simstudy.methods.models.classes import check_covariates
from simstudy.methods.models.equations import Equations
from simstudy.methods.models.grouping import Grouping
from simstudy.methods.models.options import parse_bounds
from simstudy.methods.properties import Properties
from simstudy.methods.reading import moves_in_jumps
from simstudy.methods.weighting.base import Reweighting, Weighter
from simstudy.methods.weighting.known_totals import KnownTotals
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

_DISTANCES = {
    "linear": kernel.LINEAR,
    "raking": kernel.RAKING,
    "logit": kernel.LOGIT,
    "empirical_likelihood": kernel.EMPIRICAL_LIKELIHOOD,
}
_GAPS_IN_TERMS = "Impute it in an earlier step of a pipeline, or use a variable that every respondent has."
Totals = Literal["sample", "population"] | KnownTotals


def _parse_totals(value: Any, factors: Factors) -> Totals:
    """The study file's reader has already replaced the name of a file by its totals."""
    if isinstance(value, dict):
        return KnownTotals.parse(value)
    if not isinstance(value, KnownTotals) and value not in ("sample", "population"):
        raise unknown("value", str(value), ["sample", "population", "a table of totals", "a data file"])
    return value


class Calibration(Weighter):
    """The respondents' weights get factors F(z'λ), so that they meet the totals of the model's terms x.

    F(u) is 1 + u for the linear distance, exp(u) for raking, 1/(1 − u) for empirical likelihood, and a logistic
    curve between the bounds for logit (Deville and Särndal, 1992). The first three are cut off at any bounds.
    z is x, unless there are `instruments` (Deville, 2002). With `same_within`, the weights and z are first
    replaced by their means over each household's respondents (Lemaître and Dufour, 1987).
    """

    kind = "calibration"

    model: Annotated[Formula, parsed_by(parse_formula)] = Field(description='a formula such as "~ x"')
    totals: Annotated[Totals, parsed_by(_parse_totals)] = Field(
        default="sample", description='"sample", "population", a table of known totals, or a data file of them'
    )
    distance: Literal["linear", "raking", "logit", "empirical_likelihood"] = "linear"
    bounds: Annotated[list[float] | None, parsed_by(parse_bounds)] = Field(
        default=None, description="[low, high], on the factors"
    )
    instruments: Annotated[Formula | None, parsed_by(parse_formula)] = Field(
        default=None, description="a formula with as many terms as the model, which the factors follow"
    )
    same_within: str | None = Field(default=None, description="a variable whose units get one weight, as a household")

    @model_validator(mode="after")
    def _bounds_suit_distance(self) -> Self:
        low, high = self.bounds or (-np.inf, np.inf)
        if self.distance == "logit" and not -np.inf < low < 1 < high < np.inf:
            raise InputError("logit needs finite bounds on either side of 1", "Write bounds = [0.5, 3].", "bounds")
        if high <= 0:
            raise InputError("the upper bound on a factor must be positive", place="bounds")
        return self

    @cached_property
    def properties(self) -> Properties:
        return Properties(
            imputes=False,
            adjusts_weights=True,
            changes_full_sample=self.totals != "sample" or bool(self.same_within or self.bounds),
            needs_numbers=False,
            refits_by_sums=self.distance == "linear" and not (self.bounds or self.instruments or self.same_within),
        )

    @property
    def needs_all_units(self) -> bool:
        return isinstance(self.totals, KnownTotals) or bool(self.same_within)

    def follows_smoothly(self, variable: str) -> bool:
        return not moves_in_jumps(self, variable)

    def check_task(self, task: Task, population: Population, sample_size: int) -> None:
        """Only the sample's own totals need the nonrespondents' values."""
        of_respondents = task.left.seen_in(population)
        with at("model"):
            check_covariates(self.model, population if self.totals == "sample" else of_respondents, _GAPS_IN_TERMS)
        for name in population.added.intersection(self.model.variables) if self.totals != "sample" else ():
            raise InputError(f'"{name}" is made from the sample, so it has no known total', 'Use "sample".', "totals")
        if self.totals == "population" and population.real:
            hint = 'Use "sample", or give known totals as in { sex = { f = 6100, m = 5900 } }.'
            raise InputError("the population of a real sample is not known", hint, "totals")
        if isinstance(self.totals, KnownTotals):
            with at("totals"):
                self.totals.of_matrix(population, self.model, population.basis(self.model))
        if self.instruments:
            with at("instruments"):
                check_covariates(self.instruments, of_respondents, _GAPS_IN_TERMS)
                given, needed = (len(population.basis(formula)) for formula in (self.instruments, self.model))
                if given != needed:
                    raise InputError(f"they have {given} columns, and need as many as the model's {needed}")
        if self.same_within:
            with at("same_within"):
                of_respondents.require_complete([self.same_within])

    def _targets(self, sample: Sample) -> np.ndarray:
        totals, population = self.totals, sample.reference
        if isinstance(totals, KnownTotals):
            key = ("known totals", self.key, sample.as_in_population(self.model))
            known = population.shared(
                key, lambda: totals.of_matrix(population, self.model, sample.population_matrix(self.model, population))
            )
            return np.tile(known, (len(sample.weights), 1))
        if totals == "population":
            return np.ascontiguousarray(sample.population_totals(self.model))
        return np.vecdot(sample.matrix(self.model), sample.weights[:, None])

    def adjust(self, sample: Sample, task: Task, unadjusted: Reweighting) -> Reweighting:
        responded = unadjusted.responded
        x, z = sample.matrix(self.model), sample.matrix(self.instruments or self.model)
        evened = unadjusted.factors
        households = _Households.of(sample, self.same_within, responded) if self.same_within else None
        if households:
            evened = (
                responded
                * households.means(sample.draw.weights)
                / np.where(sample.draw.weights, sample.draw.weights, 1)
            )
            z = households.means_of_terms(z)
        weights, targets = sample.weights * evened, self._targets(sample)
        low, high = map(float, self.bounds or (-np.inf, np.inf))
        # Within a household the factor is the same, so its means have the same totals as its units' own terms.
        own, slopes, coefficients, met = kernel.calibrate(
            x if self.instruments else z,
            z,
            bool(self.instruments),
            weights,
            targets,
            _DISTANCES[self.distance],
            low,
            high,
        )
        facts = {"negative weights": ((own < 0) & (weights != 0)).sum(axis=1)}
        if self.bounds:
            facts["factors at a bound"] = ((slopes == 0) & (weights != 0)).sum(axis=1)
        failure = unadjusted.failure
        if not met.all():
            failure = first_failure(failure, self._why_not_met(sample, weights != 0, ~met))
        return Calibrated(
            responded,
            own * evened,
            failure,
            facts,
            step=self,
            equations=Equations(z, Grouping.single(weights.shape), weights * slopes, x if self.instruments else None),
            own_factors=own * responded,
            coefficients=coefficients,
            fixed_totals=None if self.totals == "sample" else targets,
            households=households,
        )

    def _why_not_met(self, sample: Sample, used: np.ndarray, failed: np.ndarray) -> np.ndarray:
        """A failure code that names the level without respondents, or else the bounds."""
        failure = np.zeros(len(failed), np.int32)

        def blame(rows: np.ndarray, reason: str) -> None:
            if (rows := rows & failed & (failure == 0)).any():
                failure[rows] = sample.reasons.code(f"calibration: {reason}")

        for term, levels in sample.reference.coding(self.model).categories():
            values = sample.values(term, text=True)
            for level, label in zip(levels, level_labels(levels), strict=True):
                has_level = values == level
                has_total = (has_level & sample.present).any(axis=1) | (self.totals != "sample")
                blame(
                    has_total & ~(has_level & used).any(axis=1), f'no respondent has the level "{label}" of {term.text}'
                )
        x = sample.matrix(self.model)
        deficient = Grouping.single(used.shape).ranks(x, 1.0 * used)[:, 0] < x.shape[1]
        if self.properties.refits_by_sums:
            return np.where(failure, failure, failed * Failure.SINGULAR)
        blame(deficient, f'the respondents do not determine the model "{self.model.text}"')
        if self.bounds:
            blame(failed, f"no factors within the bounds [{self.bounds[0]:g}, {self.bounds[1]:g}] meet the totals")
        blame(
            failed,
            "no factors that follow the instruments meet the totals"
            if self.instruments
            else "no positive weights meet the totals",
        )
        return failure


@dataclass
class _Households:
    grouping: Grouping
    counts: np.ndarray  # 0 for nonrespondents

    @classmethod
    def of(cls, sample: Sample, variable: str, responded: np.ndarray) -> "_Households":
        values = sample.column(variable)
        _, codes = np.unique(values, return_inverse=True)
        grouping = Grouping.single(values.shape).crossed(Grouping(codes.reshape(values.shape), int(codes.max()) + 1))
        return cls(grouping, sample.counts * responded)

    def means(self, values: np.ndarray) -> np.ndarray:
        return self.grouping.ratio(self.counts * values, self.counts)

    def means_of_terms(self, x: np.ndarray) -> np.ndarray:
        return np.stack([self.means(term) for term in x.swapaxes(0, 1)], axis=1)

    def shares_of(self, terms: np.ndarray) -> np.ndarray:
        """Each unit's share, by its count, in its household's sum."""
        return self.counts * self.grouping.ratio(terms, self.counts)


@dataclass(kw_only=True)
class Calibrated(Reweighting):
    """ξ = w c (u − x'B), plus w x'B where the totals are the sample's. B solves Σ w F' z (u − x'B) = 0."""

    step: Calibration
    equations: Equations
    own_factors: np.ndarray  # F, without what evens out the weights of a household
    coefficients: np.ndarray  # λ
    fixed_totals: np.ndarray | None
    households: _Households | None

    def pull_back(self, derivative: Derivative, sample: Sample, fed: tuple[str, ...]) -> None:
        equations, step, households = self.equations, self.step, self.households
        values = derivative.by_weight
        by_predictor = equations.curvature * values
        predicted = equations.by_score(by_predictor, at=sample.matrix(step.model))
        as_fitted = self.responded * (values - predicted)
        self.add_stage(derivative, sample, as_fitted, equations, fed)
        refitted = derivative.form.refits_response
        raised = partial(derivative.form.raised, fit=equations, weights=sample.weights)
        by_evened = raised(self.own_factors) * as_fitted if refitted else self.own_factors * values
        derivative.by_weight = self.responded * households.means(by_evened) if households else by_evened
        if not refitted:
            return
        by_own_predictor = equations.curvature * as_fitted if households or fed else as_fitted
        if households:
            by_own_predictor = households.shares_of(by_own_predictor)
            from_mean = self._predictor(sample.matrix(step.instruments or step.model)) - self._predictor(
                equations.terms
            )
            evened = self.responded * sample.counts * households.means(sample.draw.weights)
            by_count = evened * (by_evened - derivative.by_weight) + by_own_predictor * from_mean
            derivative.by_count = derivative.by_count + by_count
        if self.fixed_totals is None:
            # Only the part c − 1 of a residual comes through the fit, and is corrected for it.
            derivative.by_weight = derivative.by_weight + predicted + (1 - raised(1.0 * self.responded)) * as_fitted
        for name in fed:
            by_total = sample.weights * equations.by_score(by_predictor, at=sample.matrix_slope(step.model, name))
            of_predictor = self._predictor(sample.matrix_slope(step.instruments or step.model, name))
            in_target = float(self.fixed_totals is None)
            derivative.add_by_covariate(name, by_own_predictor * of_predictor + (in_target - self.factors) * by_total)
            derivative.add_by_true_value(name, (in_target - self.factors) * by_total)

    def _predictor(self, z: np.ndarray) -> np.ndarray:
        return np.einsum("rj,rji->ri", self.coefficients, z)
