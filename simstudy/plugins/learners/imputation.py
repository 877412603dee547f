"""Imputation by a scikit-learn regressor or classifier."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.language.options import at, parsed_by
from simstudy.methods.abilities import MayIgnoreWeights
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.models.grouping import one_class
from simstudy.methods.models.options import Bounded, Fitted, FormulaModel, Repeatable
from simstudy.methods.models.parameter_draw import Draws, redrawn_weights
from simstudy.methods.models.response import (
    RESPONSE_MODELS,
    ResponseModel,
    check_response_model,
    fit_propensity,
    fits_with_weights,
    is_robust,
    parse_response_model,
    with_response_model,
)
from simstudy.methods.properties import Noise, Properties, Smoothness
from simstudy.plugins.calling import recording
from simstudy.plugins.learners.learner import FOLDS, Learner, Training, Warnings, folds_of, rows_of, splits
from simstudy.plugins.learners.predictions import Predictions
from simstudy.plugins.learners.response import ResponseLearner
from simstudy.plugins.learners.table_imputation import TableImputation
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class LearnedImputation(Learner, FormulaModel, Repeatable, Fitted, Bounded, MayIgnoreWeights):
    """A scikit-learn regressor, classifier or imputer, or a pipeline or search around one.

    `residuals = "random"` draws a class from the predicted probabilities, or adds a respondent's
    residual. A flexible regressor makes its own residuals too small. After a bootstrap draw they are those of
    the respondents that it left out.

    `bias_adjusted` with a `response_model` estimates from m + a (y − m)/p, where m is the prediction. That is the
    doubly robust estimator, and `folds` cross-fit it (Chernozhukov and others, 2018).
    """

    kind = "sklearn"
    predicts_everyone: ClassVar[bool] = False

    residuals: Literal["none", "random"] | None = Field(
        default=None, description='"none" or "random"; by default the second for several imputations'
    )
    parameter_draw: Literal["bootstrap", "none"] | None = Field(
        default=None, description='"bootstrap" or "none"; by default the first for several imputations'
    )

    response_model: Annotated[ResponseModel | None, parsed_by(parse_response_model)] = Field(
        default=None, description=RESPONSE_MODELS
    )
    bias_adjusted: bool = Field(default=False, description="correct the estimate with the respondents' residuals")
    folds: int = Field(default=1, ge=1, le=100, description=FOLDS)

    def resolved(self) -> Imputer:
        """An imputer is a method of another kind. A learned response model shares the folds, unless it has its own."""
        if self.bias_adjusted != (self.response_model is not None):
            raise InputError("bias_adjusted = true and a response_model go together", place="bias_adjusted")
        if self.bias_adjusted and (self.errors != "none" or self.draws != "none" or self.bounds):
            raise InputError("the adjustment is for one deterministic model, without bounds", place="bias_adjusted")
        if self.role == "imputer":
            given = {name: getattr(self, name) for name in self.model_fields_set}
            for name in given.keys() - TableImputation.model_fields.keys():
                raise InputError("a scikit-learn imputer does not take this option", "Remove it.", name)
            return TableImputation.model_construct(**given)
        response_model = self.response_model
        if isinstance(response_model, ResponseLearner) and "folds" not in response_model.model_fields_set:
            return self.changed(response_model=response_model.changed(folds=self.folds)) if self.folds > 1 else self
        return self

    def with_by_products(self) -> "LearnedImputation":
        """For a user's variance function. The imputed values stay as they are."""
        return _PredictingEveryone.model_construct(self.model_fields_set, **self.as_dict())

    @property
    def errors(self) -> str:
        return self.residuals or ("random" if self.imputations > 1 else "none")

    @property
    def draws(self) -> Draws:
        if self.parameter_draw is None:
            return "bootstrap" if self.imputations > 1 else "none"
        return "none" if self.parameter_draw == "none" else "bootstrap"

    def in_chain(self) -> Imputer:
        draws = self.parameter_draw or ("none" if self.residuals == "none" else "bootstrap")
        return self.changed(residuals=self.residuals or "random", parameter_draw=draws)

    @cached_property
    def properties(self) -> Properties:
        properties = Properties(
            completions=self.imputations,
            proper="none" not in (self.errors, self.draws),
            predicts=self.errors == "none" and self.smoothness in (Smoothness.SMOOTH, Smoothness.STEPPED),
            bias_adjusted=self.bias_adjusted,
            cross_fitted=self.bias_adjusted and self.folds > 1,
            noise=Noise.UNKNOWN,
            smoothness=self.smoothness,
            needs_numbers=False,
            python=True,
        )
        with_response = with_response_model(properties, self.response_model)
        return (
            with_response
            if self.smoothness is Smoothness.SMOOTH
            else replace(with_response, smoothness=self.smoothness)
        )

    @property
    def keeps_levels(self) -> bool:
        return self.classifies

    def takes_weights(self, sample: Sample, replicate: int, items: Sequence[str]) -> bool:
        return self.fits_with_weights and fits_with_weights(self.response_model)

    def check_estimand(self, estimand: Estimand) -> None:
        if self.bias_adjusted and not estimand.linear:
            raise InputError("the adjustment is for totals, means and ratios of plain variables", place="bias_adjusted")

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if not self.formula(item).terms:
            raise InputError("it needs at least one covariate", place="model")
        if not self.classifies or self.bounds or self.bias_adjusted:
            population.numeric(item)
        if self.response_model:
            with at("response_model"):
                if is_robust(self.response_model, item):
                    raise InputError("a response model of the missing item is for calibrated_regression")
                check_response_model(self.response_model, population, item)
        if self.classifies and self.bias_adjusted and not self.gives_probabilities:
            raise InputError("the adjustment needs a classifier that gives probabilities", place="bias_adjusted")
        if self.classifies and self.errors == "random" and not self.gives_probabilities:
            raise InputError("this classifier gives no probabilities to draw from", 'Set it to "none".', "residuals")

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        y, missing = sample.zero_filled(item), ~sample.response[item]
        predicted = y.copy()
        failure = np.zeros(len(y), np.int32)
        weights = self.fitting(sample).weights * ~missing
        drawn = redrawn_weights(self.draws, sample, f"method:{label}:{item}", 1.0 * (weights > 0), one_class(sample))
        warnings = Warnings(sample)
        everyone = Predictions(sample, item, self.bias_adjusted) if self.predicts_everyone else None
        incomplete = np.count_nonzero(missing, axis=1) > 0
        for r in np.flatnonzero(sample.wanted & (incomplete | self.predicts_everyone)).tolist():
            units = Training(self.inputs(sample, self.formula(item), r), y[r], weights[r], sample.repeats[r])
            times = drawn[r].astype(int)
            resampled = replace(units, weights=times * units.weights, repeats=times * units.repeats)
            rng = sample.stream(f"method:{label}:{item}:{r}")
            fold_of = folds_of(sample, r, self.folds)
            for learns, in_fold in splits(fold_of, self.folds):
                used, unseen = learns & (times > 0), learns & (times == 0) & (units.weights > 0)
                needed, model = in_fold & (missing[r] | self.bias_adjusted) & incomplete[r], None
                if incomplete[r] and not used.any():
                    failure[r] = Failure.NO_RESPONDENTS
                elif needed.any() and not failure[r]:
                    training = resampled.rows(used)
                    donors = units.rows(unseen) if unseen.any() else training
                    with recording(self.plugin, sample, failure, r), warnings.counting(r):
                        model = self.fit(training, rng)
                        predicted[r, needed] = self._predict(model, donors, rows_of(units.x, needed), rng)
                if everyone and not failure[r]:
                    # The estimate does not need these, so they take none of its random numbers and cannot fail it.
                    with suppress(Exception), Warnings(sample).counting(r):
                        if model is None:
                            model = self.fit(resampled.rows(used), sample.stream(f"predictions:{label}:{item}:{r}"))
                        everyone.add(r, in_fold, fold_of, model, rows_of(units.x, in_fold))
        imputed = Imputed(
            np.where(missing, predicted, y), failure, warnings.facts | self.weights_left_out(self.fitting(sample))
        )
        imputed.by_products = everyone.columns if everyone else {}
        if self.response_model:
            propensity = fit_propensity(self.response_model, sample, item)
            imputed.adjusted = imputed.values + propensity.odds * (imputed.values - predicted)
            imputed.failure = first_failure(failure, propensity.failure)
            imputed.facts |= propensity.facts
            imputed.by_products |= propensity.by_products() if everyone else {}
        return self.bounded(imputed, sample.recipients(item))

    def _predict(self, model: Any, donors: Training, x: Any, rng: Generator) -> np.ndarray:
        if self.errors == "none" and not (self.classifies and self.bias_adjusted):
            return np.ravel(model.predict(x))
        if self.bias_adjusted:
            return model.predict_proba(x) @ model.classes_
        if self.classifies:
            thresholds = model.predict_proba(x).cumsum(axis=1)[:, :-1]
            return model.classes_[(thresholds < rng.random((len(x), 1))).sum(axis=1)]
        residuals = donors.y - np.ravel(model.predict(donors.x))
        residuals -= np.average(residuals, weights=donors.weights)
        return np.ravel(model.predict(x)) + rng.choice(residuals, len(x), p=donors.weights / donors.weights.sum())


class _PredictingEveryone(LearnedImputation):
    predicts_everyone = True

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"predicts everyone": True}
