"""Mean, ratio and regression imputation, after Haziza and Rao (2006), section 2."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import model_validator

from simstudy.errors import InputError, unknown
from simstudy.kernels.sampling import masked, select, spread
from simstudy.language.formulas import Formula
from simstudy.language.options import Factors, OptionalExpression, Options, at, parse_formula, parsed_by
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.classes import check_covariates
from simstudy.methods.donors import choose_donors, residual_objection
from simstudy.methods.grouping import Grouping
from simstudy.methods.linear_fit import LinearFit
from simstudy.methods.linear_model import Models, WeightedModel
from simstudy.methods.log_scale import check_logarithm, half_variance, modelled_units
from simstudy.methods.multiple import Repeatable, posterior_draw
from simstudy.methods.response_models import Propensity, fit_response, is_robust
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

INTERCEPT = Formula("~ 1", {})


class MeanWeights(Options):
    """Each unit is weighted by the mean design weight of its group, as in Hinde and Chambers (1991), (16)."""

    mean_within: str


def _parse_fit_weights(value: Any, factors: Factors) -> Any:
    if isinstance(value, dict):
        return MeanWeights.parse(value, factors)
    if value not in ("odds", "design", "equal"):
        raise unknown("value", str(value), ["odds", "design", "equal", '{ mean_within = "column" }'])
    return value


class Regression(WeightedModel, Repeatable):
    """Weighted least squares.

    Equations are Haziza and Rao's (2006). It imputes x'γ.
    The fit's weights are w, (7), or with a response model w(1 − p)/p, (17).

    `bias_adjusted` estimates from the pseudo-values x'γ + a (y − x'γ)/p. That is (13) with
    `fit_weights = "design"`, and for a domain (44). `fallback` is the composite method of the
    concluding remarks: a second formula, for units that lack a covariate of the first. On the log scale
    it imputes exp(x'γ + s²/2). With several `imputations` it draws from the normal model's posterior;
    random residuals then take the place of the normal errors.
    """

    fit_weights: Annotated[Literal["odds", "design", "equal"] | MeanWeights | None, parsed_by(_parse_fit_weights)] = (
        None
    )
    scale: Literal["original", "log"] = "original"
    residuals: Literal["none", "random", "balanced"] = "none"
    bias_adjusted: bool = False
    fallback: Annotated[Formula | None, parsed_by(parse_formula)] = None

    @model_validator(mode="after")
    def _combine(self) -> Self:
        if self.response_model is None and (self.bias_adjusted or self.fit_weights == "odds" or self.optimal):
            raise InputError("these settings need a response model", place="response_model")
        if self.response_model and not self.uses_odds and not self.bias_adjusted:
            raise InputError("with these fit weights nothing uses the response model", place="response_model")
        if self.bias_adjusted and (self.residuals != "none" or self.fallback):
            raise InputError("the adjustment is for one deterministic model", place="bias_adjusted")
        plain = self.residuals == "none" and not (self.bias_adjusted or self.fallback)
        if self.imputations > 1 and (self.response_model or self.fallback or self.residuals == "balanced"):
            raise InputError("it takes no response model, fallback or balancing", place="imputations")
        if self.scale == "log" and (self.response_model or not plain):
            raise InputError("the log scale takes no residuals, response model or fallback", place="scale")
        return self

    @property
    def uses_odds(self) -> bool:
        return self.response_model is not None and self.fit_weights in (None, "odds")

    @property
    def optimal(self) -> bool:
        return False

    def expected(self) -> Self:
        return self if self.residuals == "none" else self.model_copy(update={"residuals": "none"})

    def variance_objection(self, estimand: Estimand) -> str | None:
        return residual_objection(self.residuals, estimand)

    def check_formula(self, population: Population, item: str) -> None:
        if self.fallback is None:
            return super().check_formula(population, item)
        population.basis(self.formula(item))
        population.require_complete({item} & set(self.formula(item).variables))

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if self.scale == "log":
            check_logarithm(population, item)
        if isinstance(self.fit_weights, MeanWeights):
            with at("fit_weights"):
                population.codes(self.fit_weights.mean_within)
        if self.fallback:
            with at("fallback"):
                check_covariates(self.fallback, population)
                if self.fallback.item not in ("", item):
                    raise InputError(f'it is for "{self.fallback.item}", but "{item}" is imputed too')
                if is_robust(self.response_model, item):
                    raise InputError("the robust iteration fits one model, so it takes no fallback")

    def check_estimand(self, estimand: Estimand, items: list[str]) -> None:
        if self.bias_adjusted and not estimand.linear:
            raise InputError("the adjustment is for totals, means and ratios", place="bias_adjusted")

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        formula, variances = self.formula(item), self.variances(sample, item)
        if self.fallback is None:
            return self._impute(sample, item, label, formula, variances)
        covered = sample.observed(formula.variables)
        first = self._impute(sample, item, label, formula, variances, covered, covered)
        second = self._impute(sample, item, label, self.fallback, 1.0, True, ~covered)
        noise = None if first.noise_variance is None else first.noise_variance + second.noise_variance
        facts = first.facts | {"fallback imputations": (~covered & ~sample.response[item]).sum(axis=1)}
        failure = first_failure(first.failure, second.failure)
        return Imputed(np.where(covered, first.values, second.values), failure, facts, noise_variance=noise)

    def _weights(
        self,
        sample: Sample,
        item: str,
        y: np.ndarray,
        propensity: Propensity | None,
        variances: np.ndarray | float,
        may_give: np.ndarray | bool,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The respondents' weights as donors; those over the model variance, for the fit; and those times y."""

        def weigh() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            base = sample.counts if self.fit_weights == "equal" else sample.weights
            if isinstance(self.fit_weights, MeanWeights):
                groups = Grouping(*sample.codes(self.fit_weights.mean_within))
                base = sample.counts * groups.ratio(sample.weights * may_give, sample.counts * may_give)
            giving = (
                base * propensity.odds if propensity and self.uses_odds else masked(sample.response[item], base, 0.0)
            )
            if may_give is not True:
                giving *= may_give
            scaled = giving / variances if isinstance(variances, np.ndarray) else giving
            return giving, scaled, scaled * y

        if (
            may_give is not True
            or isinstance(variances, np.ndarray)
            or self.python
            or is_robust(self.response_model, item)
        ):
            return weigh()
        # Models that differ in their terms alone have the same weights.
        return sample.shared(("fit weights", item, self.fit_weights, repr(self.response_model)), weigh)

    def _impute(
        self,
        sample: Sample,
        item: str,
        label: str,
        formula: Formula,
        variances: np.ndarray | float,
        may_give: np.ndarray | bool = True,
        may_receive: np.ndarray | bool = True,
    ) -> Imputed:
        responded, y, x = sample.response[item], sample.zero_filled(item), sample.matrix(formula)
        if self.scale == "log":
            y, may_give = modelled_units(sample, item, True)
        grouping, name = self.grouping(sample, item), f"method:{label}:{item}"
        propensity = fit_response(self.response_model, sample, item, x, variances) if self.response_model else None
        donor_weights, weights, right = self._weights(sample, item, y, propensity, variances, may_give)
        needed = recipients = sample.recipients(item) if may_receive is True else sample.recipients(item) & may_receive
        if self.bias_adjusted and propensity:
            needed = recipients | (sample.weights * propensity.odds != 0)
        fitted, failure = grouping.project(x, weights, right, needed)
        fit = LinearFit(x, y, responded, weights, variances, grouping, fitted, propensity)
        self._refine(fit, sample)
        done = Imputed(select(responded, y, fit.fitted), failure, dict(grouping.facts), fit)
        if propensity:
            done.facts |= propensity.facts
            if self.bias_adjusted:
                done.adjusted = done.values + propensity.odds * fit.residuals
        too_few: np.ndarray | int = 0
        if self.imputations > 1:
            change, errors, too_few = posterior_draw(sample, name, fit, recipients)
            done.values += ~responded * (change + errors * (self.residuals == "none"))
            donor_weights = donor_weights * sample.stream(f"{name}:prior").standard_exponential(y.shape)
        if self.scale == "log":
            # Drawn errors make the correction needless.
            correction, too_few = half_variance(fit, recipients) if self.imputations == 1 else (0.0, too_few)
            done.values = np.where(responded, sample.zero_filled(item), np.exp(done.values + correction))
        if self.residuals != "none":
            rng = sample.stream(name + ":fallback" * (formula is self.fallback))
            self._add_residuals(done, sample.weights, donor_weights, recipients, rng)
        done.failure = first_failure(propensity.failure if propensity else 0, grouping.failure, too_few, failure)
        return done

    def _add_residuals(
        self, done: Imputed, w: np.ndarray, donor_weights: np.ndarray, recipients: np.ndarray, rng: Generator
    ) -> None:
        """Section 2.4: a donor's standardised residual, centred. Their variance s² gives (37)."""
        grouping, root = done.fit.grouping, np.sqrt(done.fit.variances)
        residuals, scale = done.fit.residuals / root, recipients * root
        residuals -= grouping.ratio(donor_weights * residuals, donor_weights)
        balance = [(w * scale, residuals)] if self.residuals == "balanced" else None
        done.values += scale * spread(residuals, choose_donors(donor_weights, recipients, grouping, rng, balance))
        if balance is None:
            done.noise_variance = scale**2 * grouping.ratio(donor_weights * residuals**2, donor_weights)

    def _refine(self, fit: LinearFit, sample: Sample) -> None:
        """A hook for coefficients other than least squares."""


class Ratio(Regression):
    """One covariate, no intercept, and by default a variance proportional to the covariate.

    That is Haziza and Rao (2006), (19).
    """

    coefficient: Literal["least_squares", "optimal"] = "least_squares"

    @property
    def optimal(self) -> bool:
        return self.coefficient == "optimal"

    def formula(self, item: str) -> Formula:
        formula = super().formula(item)
        if len(formula.terms) != 1:
            raise InputError('ratio imputation takes one covariate, as in "y ~ x"')
        return formula.through_origin()

    def variance_function(self, item: str) -> OptionalExpression:
        return self.model_variance or self.formula(item).terms[0]

    def check_formula(self, population: Population, item: str) -> None:
        super().check_formula(population, item)
        if len(population.basis(self.formula(item))) != 1:
            raise InputError("ratio imputation needs a numeric covariate")

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if self.optimal and (self.fallback or self.model_variance or not self.uses_odds):
            raise InputError("the optimal coefficient takes no fallback, model_variance or fit_weights")

    def _refine(self, fit: LinearFit, sample: Sample) -> None:
        """(22), with each sum over the sample estimated from the respondents by 1/p."""
        if self.optimal and fit.propensity:
            z, odds, sums = fit.x[:, 0], fit.propensity.odds, fit.grouping.sums
            first = sample.weights * odds
            second = first * sample.draw.weights / (1 + odds)
            bottom = sums(first * z) ** 2 + sums(second * z * z)
            top = sums(first * fit.y) * sums(first * z) + sums(second * fit.y * z)
            fit.fitted = z * top / np.where(bottom != 0, bottom, np.inf)


class Mean(Ratio):
    """The respondents' weighted mean.

    That is Haziza and Rao (2006), (20). With random residuals it is the weighted random hot deck.
    """

    model: Models = {}

    def formula(self, item: str) -> Formula:
        if any(formula.terms for formula in self.model.values()):
            raise InputError("mean imputation takes no covariates", 'Use "regression", or classes.')
        return INTERCEPT

    def variance_function(self, item: str) -> OptionalExpression:
        return self.model_variance
