"""scikit-learn estimators, named by their import path."""

import importlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, model_validator

from simstudy.errors import InputError, unknown
from simstudy.language.options import Options
from simstudy.methods.properties import Smoothness
from simstudy.plugins.function import Plugin


@dataclass
class Training:
    """The rows of one sample that a model learns from."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    repeats: np.ndarray  # what stands in for the weights under resampling, where the estimator takes none


class Learner(Options):
    estimator: str = Field(description="an import path")
    parameters: dict[str, Any] = Field(default={}, description="a table of the estimator's parameters")

    def settings(self) -> dict[str, Any]:
        """The library's version is part of what decides a result."""
        import sklearn

        return super().settings() | {"scikit-learn": sklearn.__version__}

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

    @cached_property
    def smoothness(self) -> Smoothness:
        package = self._class().__module__.split(".")[:2]
        if package[0] != "sklearn":
            return Smoothness.UNKNOWN
        return Smoothness.ROUGH if package[1] in ("tree", "ensemble", "neighbors", "isotonic") else Smoothness.SMOOTH

    @cached_property
    def fits_with_weights(self) -> bool:
        from sklearn.utils.validation import has_fit_parameter

        return bool(has_fit_parameter(self._class()(**self.parameters), "sample_weight"))

    @property
    def plugin(self) -> Plugin:
        return Plugin(self.estimator, "", self._class)

    def fit(self, training: Training, rng: Generator) -> Any:
        """With the weights scaled to a mean of 1. An estimator that takes none gets its rows repeated."""
        model = self._class()(**self.parameters)
        if "random_state" in model.get_params() and "random_state" not in self.parameters:
            model.set_params(random_state=int(rng.integers(2**31)))
        if self.fits_with_weights:
            return model.fit(training.x, training.y, sample_weight=training.weights / training.weights.mean())
        rows = np.repeat(np.arange(len(training.y)), training.repeats)
        return model.fit(training.x[rows], training.y[rows])
