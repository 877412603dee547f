"""Imputation by a scikit-learn regressor or classifier."""

from typing import Literal

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.methods.base import Imputed
from simstudy.methods.learners import Learner
from simstudy.methods.linear_model import FormulaModel
from simstudy.survey.plugins import recording
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class Learned(Learner, FormulaModel):
    """Any scikit-learn regressor or classifier.

    `residuals = "random"` draws a class from the predicted probabilities, or adds a respondent's
    residual. Those are residuals of the fit itself, which a flexible regressor makes too small.
    """

    residuals: Literal["none", "random"] = "none"

    categorical = True

    @property
    def python(self) -> bool:
        return True

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if not self.formula(item).terms:
            raise InputError("it needs at least one covariate", place="model")
        if not self.classifies:
            population.numeric(item)
        elif self.residuals == "random" and not self.gives_probabilities:
            raise InputError("this classifier gives no probabilities to draw from", place="residuals")

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        features, values, classifies = (
            sample.features(self.formula(item)),
            sample.zero_filled(item).copy(),
            self.classifies,
        )
        missing, failure = ~sample.response[item], np.zeros(len(values), np.int32)
        for r in np.flatnonzero(sample.wanted & missing.any(axis=1)):
            used, x = sample.response[item][r] & (sample.weights[r] > 0), features[r].T
            if not used.any():
                failure[r] = Failure.NO_RESPONDENTS
                continue
            y, w, rng = values[r, used], sample.weights[r, used], sample.stream(f"method:{label}:{item}:{r}")
            with recording(self.plugin, sample, failure, r):
                model = self.fit(x[used], y, w, sample.repeats[r, used], rng)
                if classifies and self.residuals == "random":
                    passed = model.predict_proba(x[missing[r]]).cumsum(axis=1)[:, :-1]
                    values[r, missing[r]] = model.classes_[(passed < rng.random((len(passed), 1))).sum(axis=1)]
                    continue
                values[r, missing[r]] = np.ravel(model.predict(x[missing[r]]))
                if self.residuals == "random":
                    residuals = y - np.ravel(model.predict(x[used]))
                    residuals -= np.average(residuals, weights=w)
                    values[r, missing[r]] += rng.choice(residuals, missing[r].sum(), p=w / w.sum())
        return Imputed(values, failure)
