"""Imputation by a scikit-learn regressor or classifier."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.methods.base import Imputed, Method
from simstudy.methods.models.grouping import one_class
from simstudy.methods.models.options import Bounded, Fitted, FormulaModel, Repeatable
from simstudy.methods.models.parameter_draw import Draws, redrawn_weights
from simstudy.methods.properties import Noise, Properties, Smoothness
from simstudy.plugins.calling import recording
from simstudy.plugins.learner import Learner, Training
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class LearnedImputation(Learner, FormulaModel, Repeatable, Fitted, Bounded):
    """Any scikit-learn regressor or classifier.

    `residuals = "random"` draws a class from the predicted probabilities, or adds a respondent's
    residual. A flexible regressor makes its own residuals too small. After a bootstrap draw they are those of
    the respondents that it left out.
    """

    kind = "sklearn"

    residuals: Literal["none", "random"] | None = Field(
        default=None, description='"none" or "random"; by default the second for several imputations'
    )
    parameter_draw: Literal["bootstrap", "none"] | None = Field(
        default=None, description='"bootstrap" or "none"; by default the first for several imputations'
    )

    @property
    def errors(self) -> str:
        return self.residuals or ("random" if self.imputations > 1 else "none")

    @property
    def draws(self) -> Draws:
        if self.parameter_draw is None:
            return "bootstrap" if self.imputations > 1 else "none"
        return "none" if self.parameter_draw == "none" else "bootstrap"

    def as_step(self) -> Method:
        draws = self.parameter_draw or ("none" if self.residuals == "none" else "bootstrap")
        return self.changed(residuals=self.residuals or "random", parameter_draw=draws)

    @cached_property
    def properties(self) -> Properties:
        return Properties(
            completions=self.imputations,
            proper="none" not in (self.errors, self.draws),
            predicts=self.errors == "none" and self.smoothness is Smoothness.SMOOTH,
            noise=Noise.UNKNOWN,
            smoothness=self.smoothness,
            needs_numbers=False,
            python=True,
        )

    def takes_weights(self, sample: Sample, replicate: int, variables: Sequence[str]) -> bool:
        return self.fits_with_weights

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if not self.formula(item).terms:
            raise InputError("it needs at least one covariate", place="model")
        if not self.classifies or self.bounds:
            population.numeric(item)
        if self.classifies and self.errors == "random" and not self.gives_probabilities:
            raise InputError("this classifier gives no probabilities to draw from", 'Set it to "none".', "residuals")

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        features = sample.features(self.formula(item))
        values = sample.zero_filled(item).copy()
        missing = ~sample.response[item]
        failure = np.zeros(len(values), np.int32)
        weights = self.fitting(sample).weights * ~missing
        drawn = redrawn_weights(self.draws, sample, f"method:{label}:{item}", 1.0 * (weights > 0), one_class(sample))
        for r in np.flatnonzero(sample.wanted & missing.any(axis=1)):
            used = drawn[r] > 0
            if not used.any():
                failure[r] = Failure.NO_RESPONDENTS
                continue
            x, y, times = features[r].T, values[r], drawn[r, used].astype(int)
            training = Training(x[used], y[used], times * weights[r, used], times * sample.repeats[r, used])
            unseen = (weights[r] > 0) & ~used
            donors = Training(x[unseen], y[unseen], weights[r, unseen], sample.repeats[r, unseen])
            rng = sample.stream(f"method:{label}:{item}:{r}")
            with recording(self.plugin, sample, failure, r):
                values[r, missing[r]] = self._predict(
                    training, donors if unseen.any() else training, x[missing[r]], rng
                )
        return self.bounded(Imputed(values, failure), sample.recipients(item))

    def _predict(self, training: Training, donors: Training, x: np.ndarray, rng: Generator) -> np.ndarray:
        model = self.fit(training, rng)
        if self.errors == "none":
            return np.ravel(model.predict(x))
        if self.classifies:
            thresholds = model.predict_proba(x).cumsum(axis=1)[:, :-1]
            return model.classes_[(thresholds < rng.random((len(x), 1))).sum(axis=1)]
        residuals = donors.y - np.ravel(model.predict(donors.x))
        residuals -= np.average(residuals, weights=donors.weights)
        return np.ravel(model.predict(x)) + rng.choice(residuals, len(x), p=donors.weights / donors.weights.sum())
