"""Response probabilities from scikit-learn."""

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.methods.models.response import LearnedResponse, Propensity
from simstudy.plugins.calling import recording
from simstudy.plugins.function import BadResult
from simstudy.plugins.learners.learner import FOLDS, Learner, Training, Warnings, folds_of, rows_of, splits
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class ResponseLearner(Learner, LearnedResponse):
    """From a classifier's `predict_proba`, or a regressor's prediction."""

    folds: int = Field(default=1, ge=1, le=100, description=FOLDS)
    floor: float = Field(default=0.0, ge=0, lt=1, description="lower probabilities are raised to this")

    def check(self, population: Population) -> None:
        if not self.model.terms or self.role == "imputer" or (self.classifies and not self.gives_probabilities):
            raise InputError("a response model needs a covariate, and an estimator that gives probabilities")

    def propensity(self, sample: Sample, item: str) -> Propensity:
        responded = sample.response[item]
        odds, probabilities, folds = np.zeros(responded.shape), np.ones(responded.shape), np.ones(responded.shape)
        without_chance = np.zeros(responded.shape, bool)
        failure = np.zeros(len(odds), np.int32)
        warnings = Warnings(sample)
        for r in np.flatnonzero(sample.wanted).tolist():
            folds[r] = folds_of(sample, r, self.folds)
            if not sample.recipients(item)[r].any():
                continue
            used = sample.weights[r] > 0
            respondents = used & responded[r]
            with recording(self.plugin, sample, failure, r), warnings.counting(r):
                if not respondents.any():
                    raise BadResult("has no respondents to learn from")
                p = probabilities[r] = np.minimum(self._probabilities(sample, item, r, folds[r]), 1)
                if not (p[respondents] > 0).all():
                    raise BadResult("gave a respondent no chance of responding; give it a floor")
                odds[r, respondents] = 1 / p[respondents] - 1
                without_chance[r] = used & (p <= 0)
        facts = {f"{name} of the response model": series for name, series in warnings.facts.items()}
        facts |= self.weights_left_out(sample)
        return Propensity(odds, failure, facts, None, without_chance, probabilities, folds if self.folds > 1 else None)

    def _probabilities(self, sample: Sample, item: str, r: int, fold_of: np.ndarray) -> np.ndarray:
        units = Training(
            self.inputs(sample, self.model, r), 1 * sample.response[item][r], sample.weights[r], sample.repeats[r]
        )
        rng = sample.stream(f"response_model:{item}:{r}")
        p = np.empty(len(units.y))
        for learns, predicted in splits(fold_of, self.folds):
            training = units.rows(learns & (units.weights > 0))
            if np.ptp(training.y) == 0:
                p[predicted] = training.y[0]
                continue
            model, x = self.fit(training, rng), rows_of(units.x, predicted)
            p[predicted] = model.predict_proba(x)[:, 1] if self.classifies else np.ravel(model.predict(x))
        return np.maximum(p, self.floor)
