"""Response probabilities from scikit-learn."""

import numpy as np

from simstudy.errors import InputError
from simstudy.methods.models.response import LearnedResponse, Propensity
from simstudy.plugins.calling import recording
from simstudy.plugins.function import BadResult
from simstudy.plugins.learner import Learner, Training
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class ResponseLearner(Learner, LearnedResponse):
    """From a classifier's `predict_proba`, or a regressor's prediction."""

    def check(self, population: Population) -> None:
        if not self.model.terms or (self.classifies and not self.gives_probabilities):
            raise InputError("a response model needs a covariate, and an estimator that gives probabilities")

    def propensity(self, sample: Sample, item: str) -> Propensity:
        features = sample.features(self.model)
        responded = sample.response[item]
        odds = np.zeros(responded.shape)
        without_chance = np.zeros(responded.shape, bool)
        failure = np.zeros(len(odds), np.int32)
        for r in np.flatnonzero(sample.wanted & sample.recipients(item).any(axis=1)):
            x = features[r].T
            used = sample.weights[r] > 0
            respondents = used & responded[r]
            with recording(self.plugin, sample, failure, r):
                if not respondents.any():
                    raise BadResult("has no respondents to learn from")
                training = Training(
                    x[used], responded[r, used].astype(int), sample.weights[r, used], sample.repeats[r, used]
                )
                model = self.fit(training, sample.stream(f"response_model:{item}:{r}"))
                p = model.predict_proba(x)[:, 1] if self.classifies else np.ravel(model.predict(x))
                if not (p[respondents] > 0).all():
                    raise BadResult("gave a respondent no chance of responding")
                odds[r, respondents] = 1 / np.minimum(p[respondents], 1) - 1
                without_chance[r] = used & (p <= 0)
        return Propensity(odds, failure, without_chance=without_chance)
