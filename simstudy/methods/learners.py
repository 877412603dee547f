"""scikit-learn estimators, named by their import path."""

import importlib
from typing import Annotated, Any, Self

import numpy as np
from numpy.random import Generator
from pydantic import model_validator

from simstudy.errors import InputError, unknown
from simstudy.language.formulas import Formula
from simstudy.language.options import Options, parse_formula, parsed_by
from simstudy.language.plugins import BadResult, Plugin
from simstudy.survey.plugins import recording
from simstudy.survey.sample import Sample


class Learner(Options):
    estimator: str
    parameters: dict[str, Any] = {}

    def __repr_args__(self) -> Any:
        """The library's version is part of what decides a result."""
        import sklearn

        return [*super().__repr_args__(), ("sklearn", sklearn.__version__)]

    def _class(self) -> Any:
        try:
            from sklearn.base import BaseEstimator
        except ImportError:
            raise InputError("this needs scikit-learn", "Install it with: pip install scikit-learn") from None
        path, _, name = self.estimator.rpartition(".")
        try:
            members = vars(importlib.import_module(path))
        except (ImportError, ValueError, TypeError):
            hint = 'Expected a path such as "sklearn.ensemble.RandomForestRegressor".'
            raise InputError(f'cannot import "{path or name}"', hint, "estimator") from None
        known = [key for key, value in members.items() if isinstance(value, type) and issubclass(value, BaseEstimator)]
        if name not in known:
            raise unknown("estimator", name, known, "estimator")
        return members[name]

    @model_validator(mode="after")
    def _valid(self) -> Self:
        try:
            known = self._class()._get_param_names()
            for name in self.parameters:
                if name not in known and self.estimator.startswith("sklearn."):
                    raise unknown("parameter", name, known, f"parameters.{name}")
            model = self._class()(**self.parameters)
            if hasattr(model, "_parameter_constraints"):
                model._validate_params()
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(str(error), place="parameters") from None
        if not hasattr(model, "predict"):
            raise InputError("it is neither a regressor nor a classifier", place="estimator")
        return self

    @property
    def classifies(self) -> bool:
        from sklearn.base import is_classifier

        return bool(is_classifier(self._class()(**self.parameters)))

    @property
    def gives_probabilities(self) -> bool:
        return hasattr(self._class()(**self.parameters), "predict_proba")

    @property
    def plugin(self) -> Plugin:
        return Plugin(self.estimator, "", self._class)

    def fit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, repeats: np.ndarray, rng: Generator) -> Any:
        """With the weights scaled to a mean of 1. An estimator that takes none gets its rows repeated."""
        from sklearn.utils.validation import has_fit_parameter

        model = self._class()(**self.parameters)
        if "random_state" in model.get_params() and "random_state" not in self.parameters:
            model.set_params(random_state=int(rng.integers(2**31)))
        if has_fit_parameter(model, "sample_weight"):
            return model.fit(x, y, sample_weight=weights / weights.mean())
        rows = np.repeat(np.arange(len(y)), repeats)
        return model.fit(x[rows], y[rows])


class ResponseLearner(Learner):
    """Response probabilities from a classifier's `predict_proba`, or a regressor's prediction."""

    model: Annotated[Formula, parsed_by(parse_formula)]

    def odds(self, sample: Sample, item: str) -> tuple[np.ndarray, np.ndarray]:
        x, responded = sample.features(self.model), sample.response[item]
        odds, failure = np.zeros(responded.shape), np.zeros(len(x), np.int32)
        for r in np.flatnonzero(sample.wanted & sample.recipients(item).any(axis=1)):
            used, rng = sample.weights[r] > 0, sample.stream(f"response_model:{item}:{r}")
            with recording(self.plugin, sample, failure, r):
                if not (own := used & responded[r]).any():
                    raise BadResult("has no respondents to learn from")
                model = self.fit(
                    x[r].T[used], 1 * responded[r, used], sample.weights[r, used], sample.repeats[r, used], rng
                )
                p = model.predict_proba(x[r].T[own])[:, 1] if self.classifies else model.predict(x[r].T[own])
                if not (p > 0).all():
                    raise BadResult("gave a respondent no chance of responding")
                odds[r, own] = 1 / np.minimum(p, 1) - 1
        return odds, failure
