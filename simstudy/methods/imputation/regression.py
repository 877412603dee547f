"""Regression imputation, after Haziza and Rao (2006), section 2: a fit, a parameter draw, a scale and residuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from simstudy.errors import InputError
from simstudy.kernels.sampling import select
from simstudy.language.formulas import Formula
from simstudy.language.identity import identity
from simstudy.language.options import at, parse_formula, parsed_by
from simstudy.methods.abilities import HasExpectation
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.imputation.normal_steps import NormalStep
from simstudy.methods.models.classes import check_covariates
from simstudy.methods.models.fit_weights import FitWeights, MeanWeights, parse_fit_weights, respondent_weights
from simstudy.methods.models.linear_fit import LinearFit, WeightedItem
from simstudy.methods.models.nonignorable import fit_response
from simstudy.methods.models.options import Bounded, Drawing, WeightedModel
from simstudy.methods.models.parameter_draw import draw_parameters, redrawn_weights
from simstudy.methods.models.residuals import donor_residuals
from simstudy.methods.models.response import Propensity, is_robust, with_response_model
from simstudy.methods.models.scale import Scale, check_scale, half_variance, on_scale
from simstudy.methods.properties import Noise, Properties
from simstudy.methods.reading import moves_in_jumps
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


@dataclass
class Submodel:
    """A formula and the units that it is for. None stands for all of them."""

    formula: Formula
    variances: np.ndarray | float
    stream: str
    fitted_on: np.ndarray | None = None
    imputes: np.ndarray | None = None


class Regression(WeightedModel, Drawing, Bounded, HasExpectation):
    """Weighted least squares.

    Equations are Haziza and Rao's (2006). It imputes x'γ.
    The fit's weights are w, (7), or with a response model w(1 − p)/p, (17).

    `bias_adjusted` estimates from the pseudo-values x'γ + a (y − x'γ)/p. That is (13) with
    `fit_weights = "design"`, and for a domain (44). `fallback` is the composite method of the
    concluding remarks: a second formula, for units that lack a covariate of the first. On the log scale
    it imputes exp(x'γ + s²/2). With several `imputations` it draws by default from the normal model's
    posterior, and adds normal errors.
    """

    kind = "regression"

    fit_weights: Annotated[FitWeights | None, parsed_by(parse_fit_weights)] = Field(
        default=None, description='"design", "equal", "odds", or { mean_within = "column" }'
    )
    scale: Scale = "original"
    residuals: Literal["none", "normal", "random", "balanced"] | None = Field(
        default=None,
        description='"none", "normal", "random" or "balanced"; by default normal with several imputations or a draw',
    )
    bias_adjusted: bool = Field(default=False, description="correct the estimate for the bias of imputation")
    fallback: Annotated[Formula | None, parsed_by(parse_formula)] = Field(
        default=None, description="a formula for units that lack a covariate of the model"
    )

    @cached_property
    def properties(self) -> Properties:
        one_plain_fit = not (self.fallback or self.optimal or isinstance(self.fit_weights, MeanWeights))
        linear = one_plain_fit and self.scale == "original"
        if self.errors == self.draws == "none":
            noise = Noise.NONE
        elif self.imputations > 1 or self.draws != "none" or self.scale == "log":
            noise = Noise.DEPENDENT
        else:
            noise = Noise.BALANCED if self.errors == "balanced" else Noise.INDEPENDENT
        properties = Properties(
            completions=self.imputations,
            predicts=self.errors == "none",
            proper="none" not in (self.errors, self.draws),
            logged=self.scale == "log",
            bias_adjusted=self.bias_adjusted,
            noise=noise,
            linear=linear,
            refits_by_sums=linear and noise is Noise.NONE and not self.response_model,
        )
        return self.with_bounds(self.with_classes(with_response_model(properties, self.response_model)))

    def settings(self) -> dict[str, Any]:
        """With the residuals and the draw as they turn out, whether or not they are stated."""
        stated = super().settings()
        others = {name: value for name, value in stated.items() if name not in ("residuals", "parameter_draw")}
        return others | {"residuals": self.errors, "parameter_draw": self.draws}

    @property
    def errors(self) -> str:
        """The residuals that are added. Several imputations have none only if the draw is stated too."""
        if self.residuals == "none" and self.imputations > 1 and self.parameter_draw is None:
            return "normal"
        return self.residuals or ("normal" if self.imputations > 1 or self.draws != "none" else "none")

    @property
    def weighting(self) -> FitWeights:
        return self.fit_weights or ("odds" if self.response_model else "design")

    @property
    def optimal(self) -> bool:
        """Whether the coefficient is other than least squares."""
        return False

    def expected(self) -> Self:
        if self.properties.noise is Noise.NONE or self.bounds:
            return self
        return self.changed(residuals=None, parameter_draw=None, imputations=1)

    def in_chain(self) -> Imputer:
        draws = self.parameter_draw or ("none" if self.residuals == "none" else "posterior")
        step = self.changed(residuals=self.residuals or "normal", parameter_draw=draws)
        step._refuse_clashes()
        plain = not (self.classes or self.model_variance or self.scale == "log" or self.fallback)
        if plain and type(self) is Regression and (step.errors, draws) == ("normal", "posterior"):
            weighting = self.weighting
            if weighting in ("design", "equal"):
                return NormalStep.model_construct(model=self.model, fit_weights=weighting, bounds=self.bounds)
        return step

    def hint_for_gaps(self, population: Population, item: str) -> str:
        hint = super().hint_for_gaps(population, item)
        plain = self.properties.noise is Noise.NONE and self.imputations == 1 and self.scale == "original"
        if not plain or self.response_model:
            return hint
        complete = [name for name in self.formula(item).variables if name not in population.items]
        terms = Formula.additive(item, complete).text.partition("~")[2]
        return f'{hint} Or leave it as it is, and add fallback = "~{terms}".'

    def follows_smoothly(self, variable: str) -> bool:
        return not moves_in_jumps(self, variable)

    def by_covariate(
        self,
        sample: Sample,
        item: str,
        name: str,
        fit: LinearFit,
        by_fitted: np.ndarray,
        by_log_odds: np.ndarray | None,
    ) -> np.ndarray:
        """An estimate's derivative by a covariate, from those by the fitted values and by the log odds."""
        variance_slope = sample.slope_by(name, lambda moved: self.variances(moved, item))
        slopes = fit.by_covariate(by_fitted, sample.matrix_slope(self.formula(item), name), variance_slope)
        if by_log_odds is not None and isinstance(self.response_model, Formula):
            assert fit.propensity and fit.propensity.equations
            slope = sample.matrix_slope(self.response_model, name)
            slopes += fit.propensity.equations.by_covariate(by_log_odds, fit.responded, slope)
        return slopes

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        self._refuse_clashes()
        return self

    def _refuse_clashes(self) -> None:
        if self.response_model is None and (self.bias_adjusted or self.weighting == "odds" or self.optimal):
            raise InputError("these settings need a response model", place="response_model")
        if self.response_model and self.weighting != "odds" and not self.bias_adjusted:
            raise InputError("with these fit weights nothing uses the response model", place="response_model")
        if self.bias_adjusted and (self.errors != "none" or self.fallback or self.bounds):
            raise InputError("the adjustment is for one deterministic model, without bounds", place="bias_adjusted")
        if self.imputations > 1 and (self.response_model or self.fallback or self.errors == "balanced"):
            raise InputError("it takes no response model, fallback or balancing", "Remove it.", "imputations")
        if self.draws != "none" and (self.response_model or self.fallback or self.errors == "balanced"):
            problem = "parameters are not drawn with a response model, fallback or balancing"
            raise InputError(problem, 'Set parameter_draw = "none".', "parameter_draw")
        if self.scale == "log" and (self.response_model or self.fallback or self.errors in ("random", "balanced")):
            raise InputError("the log scale takes no donors' residuals, response model or fallback", place="scale")

    def check_formula(self, population: Population, item: str) -> None:
        if self.fallback is None:
            return super().check_formula(population, item)
        population.basis(self.formula(item))
        population.require_complete({item} & set(self.formula(item).variables))

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        check_scale(self.scale, population, item)
        if isinstance(self.fit_weights, MeanWeights):
            with at("fit_weights"):
                population.codes(self.fit_weights.mean_within)
        if self.fallback:
            with at("fallback"):
                check_covariates(self.fallback, population)
                if self.fallback.item not in ("", item):
                    raise InputError(
                        f'it is for "{self.fallback.item}", but "{item}" is imputed too', "Leave its left side empty."
                    )
                if is_robust(self.response_model, item):
                    raise InputError("the robust iteration fits one model, so it takes no fallback")

    def check_estimand(self, estimand: Estimand) -> None:
        if self.bias_adjusted and not estimand.linear:
            raise InputError("the adjustment is for totals, means and ratios", place="bias_adjusted")

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        return self.bounded(self._unbounded(sample, item, label), sample.recipients(item))

    def _unbounded(self, sample: Sample, item: str, label: str) -> Imputed:
        main = Submodel(self.formula(item), self.variances(sample, item), f"method:{label}:{item}")
        if self.fallback is None:
            return self._impute(sample, item, main)
        covered = sample.observed(main.formula.variables)
        first = self.impute_some(sample, item, label, fitted_on=covered, imputes=covered)
        second = self._impute(sample, item, Submodel(self.fallback, 1.0, f"{main.stream}:fallback", imputes=~covered))
        facts = first.facts | {"fallback imputations": (~covered & ~sample.response[item]).sum(axis=1)}
        both = Imputed(
            np.where(covered, first.values, second.values), first_failure(first.failure, second.failure), facts
        )
        if first.noise_variance is not None:
            both.noise_variance = first.noise_variance + second.noise_variance
        return both

    def impute_some(self, sample: Sample, item: str, label: str, fitted_on: np.ndarray, imputes: np.ndarray) -> Imputed:
        """For a model that holds for some of the units."""
        model = Submodel(self.formula(item), self.variances(sample, item), f"method:{label}:{item}", fitted_on, imputes)
        return self._impute(sample, item, model)

    def _impute(self, sample: Sample, item: str, model: Submodel) -> Imputed:
        recipients = sample.recipients(item) if model.imputes is None else sample.recipients(item) & model.imputes
        fit, donor_weights = self.fit(sample, item, model, recipients)
        predicted = fit.fitted
        too_few: np.ndarray | int = 0

        if self.draws != "none" or self.errors == "normal":
            draw = draw_parameters(self.draws, sample, model.stream, fit, recipients)
            predicted = predicted + (draw.change + draw.errors if self.errors == "normal" else draw.change)
            too_few = draw.failure
        if self.scale == "log" and self.errors == "none":  # Drawn errors make this correction needless.
            correction, no_variance = half_variance(fit, recipients)
            predicted = predicted + correction
            too_few = first_failure(too_few, no_variance)

        if self.scale == "log":
            predicted = np.exp(predicted)
        imputed = self._record(fit, select(fit.responded, sample.zero_filled(item), predicted), too_few)

        if self.errors == "normal" and self.properties.noise is Noise.INDEPENDENT:
            imputed.noise_variance = recipients * fit.error_variances(fit.degrees_of_freedom(recipients)[0])
        elif self.errors in ("random", "balanced"):
            donor_weights = redrawn_weights(self.draws, sample, model.stream, donor_weights, fit.grouping)
            balance_by = sample.weights if self.errors == "balanced" else None
            drawn = donor_residuals(fit, donor_weights, recipients, sample.stream(model.stream), balance_by)
            imputed.values += drawn.values
            imputed.noise_variance = drawn.variances if balance_by is None else None
        return imputed

    def fit(self, sample: Sample, item: str, model: Submodel, recipients: np.ndarray) -> tuple[LinearFit, np.ndarray]:
        """The fit on the model's scale, and its respondents' weights as donors."""
        x = sample.matrix(model.formula)
        needed = recipients
        propensity = None
        if self.response_model:
            propensity = fit_response(self.response_model, sample, item, x, model.variances)
            if self.bias_adjusted:
                needed = recipients | (sample.weights * propensity.odds != 0)
        weighted = self._weighted_item(sample, item, model, propensity)
        fit = weighted.fit(x, self.grouping(sample, item), needed, propensity)
        fit.odds_elasticity = 1.0 if self.weighting == "odds" else 0.0
        if propensity and self.bias_adjusted:
            fit.residual_weight = 1 + propensity.odds
        return fit, weighted.donor_weights

    def _weighted_item(self, sample: Sample, item: str, model: Submodel, propensity: Propensity | None) -> WeightedItem:
        scaled = on_scale(self.scale, sample, item)
        covered = model.fitted_on if scaled.covered is None else scaled.covered

        def weigh() -> WeightedItem:
            weights = respondent_weights(self.weighting, sample, item, propensity, covered)
            return WeightedItem(scaled.y, sample.response[item], weights, model.variances)

        depends_on_more = (
            covered is not None
            or isinstance(model.variances, np.ndarray)
            or self.properties.python
            or is_robust(self.response_model, item)
        )
        return weigh() if depends_on_more else sample.shared(("fit weights", item, self._weighting_key), weigh)

    @cached_property
    def _weighting_key(self) -> str:
        return identity([self.weighting, self.response_model])

    def _record(self, fit: LinearFit, values: np.ndarray, too_few: np.ndarray | int) -> Imputed:
        failure = first_failure(fit.grouping.failure, too_few, fit.failure)
        imputed = Imputed(values, failure, dict(fit.grouping.facts), fit)
        if fit.propensity:
            imputed.failure = first_failure(fit.propensity.failure, failure)
            imputed.facts |= fit.propensity.facts
            if self.bias_adjusted:
                imputed.adjusted = values + fit.propensity.odds * fit.residuals
        return imputed
