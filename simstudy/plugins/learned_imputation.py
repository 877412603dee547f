"""Imputation by a scikit-learn regressor or classifier."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.random import Generator

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.methods.base import Imputed
from simstudy.methods.models.options import FormulaModel
from simstudy.methods.properties import Noise, Properties, Smoothness
from simstudy.plugins.calling import recording
from simstudy.plugins.learner import Learner, Training
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class LearnedImputation(Learner, FormulaModel):
    """Any scikit-learn regressor or classifier.

    `residuals = "random"` draws a class from the predicted probabilities, or adds a respondent's
    residual. Those are residuals of the fit itself, which a flexible regressor makes too small.
    """

    kind = "sklearn"

    residuals: Literal["none", "random"] = "none"

    @cached_property
    def properties(self) -> Properties:
        return Properties(
            predicts=self.residuals == "none" and self.smoothness is Smoothness.SMOOTH,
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
        if not self.classifies:
            population.numeric(item)
        elif self.residuals == "random" and not self.gives_probabilities:
            raise InputError("this classifier gives no probabilities to draw from", place="residuals")

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        features = sample.features(self.formula(item))
        values = sample.zero_filled(item).copy()
        missing = ~sample.response[item]
        failure = np.zeros(len(values), np.int32)
        for r in np.flatnonzero(sample.wanted & missing.any(axis=1)):
            used = sample.response[item][r] & (sample.weights[r] > 0)
            if not used.any():
                failure[r] = Failure.NO_RESPONDENTS
                continue
            x = features[r].T
            training = Training(x[used], values[r, used], sample.weights[r, used], sample.repeats[r, used])
            with recording(self.plugin, sample, failure, r):
                values[r, missing[r]] = self._predict(
                    training, x[missing[r]], sample.stream(f"method:{label}:{item}:{r}")
                )
        return Imputed(values, failure)

    def _predict(self, training: Training, x: np.ndarray, rng: Generator) -> np.ndarray:
        model = self.fit(training, rng)
        if self.residuals == "none":
            return np.ravel(model.predict(x))
        if self.classifies:
            thresholds = model.predict_proba(x).cumsum(axis=1)[:, :-1]
            return model.classes_[(thresholds < rng.random((len(x), 1))).sum(axis=1)]
        residuals = training.y - np.ravel(model.predict(training.x))
        residuals -= np.average(residuals, weights=training.weights)
        return np.ravel(model.predict(x)) + rng.choice(residuals, len(x), p=training.weights / training.weights.sum())
