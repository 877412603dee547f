"""Fitting a scikit-learn estimator to one sample: its weights, its random numbers, its warnings and its folds."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.random import Generator
from pydantic import Field, model_validator

from simstudy.errors import InputError
from simstudy.language.formulas import Formula
from simstudy.language.identity import digest
from simstudy.language.options import Options
from simstudy.methods.base import Facts
from simstudy.methods.properties import Smoothness
from simstudy.plugins.function import Plugin
from simstudy.plugins.learners.building import build
from simstudy.plugins.pickling import users_modules
from simstudy.survey.checkpoint import checkpoint
from simstudy.survey.sample import Sample

_WATCHING = threading.Lock()  # Python's filter of warnings belongs to the whole process.
_ROUGH_PACKAGES = ("tree", "ensemble", "neighbors", "isotonic")
FOLDS = "above 1, each of this many parts of the sample is predicted from the others"


@dataclass
class Training:
    """Rows of one sample. `x` is an array or a DataFrame."""

    x: Any
    y: np.ndarray
    weights: np.ndarray
    repeats: np.ndarray  # what stands in for the weights under resampling, where the estimator takes none

    def rows(self, chosen: np.ndarray) -> "Training":
        return Training(rows_of(self.x, chosen), self.y[chosen], self.weights[chosen], self.repeats[chosen])


def rows_of(x: Any, chosen: np.ndarray) -> Any:
    return x.iloc[chosen] if isinstance(x, pd.DataFrame) else x[chosen]


class Warnings:
    """Counts for each replicate."""

    def __init__(self, sample: Sample) -> None:
        self.facts = {name: np.zeros(len(sample.weights)) for name in ("convergence warnings", "other warnings")}

    @contextmanager
    def counting(self, r: int) -> Iterator[None]:
        """Inside, `n_jobs` starts no process or thread. The replicates already fill the cores."""
        from joblib import parallel_config
        from sklearn.exceptions import ConvergenceWarning

        with _WATCHING, parallel_config("sequential"), warnings.catch_warnings(record=True, action="always") as seen:
            try:
                yield
            finally:
                for warning in seen:
                    kind = "convergence" if issubclass(warning.category, ConvergenceWarning) else "other"
                    self.facts[f"{kind} warnings"][r] += 1


class Learner(Options):
    estimator: Any = Field(description="an import path, a list of them for a pipeline, or an object")
    parameters: dict[str, Any] = Field(default={}, description="a table of the estimator's parameters")

    def settings(self) -> dict[str, Any]:
        """The library's version is part of what decides a result."""
        import sklearn

        return super().settings() | {"scikit-learn": sklearn.__version__} | self._own_code

    @cached_property
    def _own_code(self) -> dict[str, str]:
        """Digests of the user's own modules that its classes are from."""
        named = {type(part).__module__ for part in _parts(self.new())} if isinstance(self.estimator, str | list) else {}
        modules = [module for module in users_modules() if module.__name__ in named and module.__name__ != "__main__"]
        return {module.__name__: digest(Path(str(module.__file__)).read_bytes()) for module in modules}

    def weights_left_out(self, sample: Sample) -> Facts:
        """A diagnostic, for an estimator that takes no weights where they would matter."""
        if self.fits_with_weights:
            return {}
        weights = np.where(sample.present, sample.weights / np.where(sample.present, sample.counts, 1), np.nan)
        unequal = np.nanmax(weights, axis=1, initial=0) > 1.01 * np.nanmin(weights, axis=1, initial=np.inf)
        return {"fits without the design weights, which the estimator does not take": unequal}

    def new(self) -> Any:
        checkpoint()
        return build(self.estimator, self.parameters)

    @model_validator(mode="after")
    def _valid(self) -> Self:
        try:
            model = self.new()
            for part in _parts(model):
                if hasattr(part, "_parameter_constraints"):
                    part._validate_params()
            role = self.role
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(str(error), place="parameters") from None
        if not role:
            raise InputError("it is neither a regressor, a classifier nor an imputer", place="estimator")
        return self

    @cached_property
    def role(self) -> str:
        """ "regressor", "classifier" or "imputer"; empty for anything else."""
        from sklearn.base import is_classifier, is_regressor

        model = self.new()
        last = _last(model)
        if any(base.__name__ == "_BaseImputer" for base in type(last).__mro__):
            return "imputer"
        if is_classifier(model):
            return "classifier"
        # Another library's regressor may not say that it is one.
        undeclared = not any(
            base.__module__.startswith("sklearn.") and "Mixin" in base.__name__ for base in type(last).__mro__
        )
        return "regressor" if is_regressor(model) or (undeclared and hasattr(model, "predict")) else ""

    @property
    def classifies(self) -> bool:
        return self.role == "classifier"

    @property
    def gives_probabilities(self) -> bool:
        return hasattr(self.new(), "predict_proba")

    @cached_property
    def smoothness(self) -> Smoothness:
        """A search jumps from one candidate to another."""
        parts = list(_parts(self.new()))
        packages = [type(part).__module__.split(".")[:2] for part in parts]
        if any(package[0] == "sklearn" and package[1] in _ROUGH_PACKAGES for package in packages):
            return Smoothness.ROUGH
        if any(package[0] != "sklearn" or package[1] == "impute" for package in packages):
            return Smoothness.UNKNOWN
        return Smoothness.STEPPED if any(map(_is_search, parts)) else Smoothness.SMOOTH

    @cached_property
    def _weight_keyword(self) -> str:
        return _weight_keyword(self.new())

    @cached_property
    def fits_with_weights(self) -> bool:
        return bool(self._weight_keyword)

    @property
    def plugin(self) -> Plugin:
        return Plugin(self.estimator if isinstance(self.estimator, str) else type(self.new()).__name__, "", self.new)

    @cached_property
    def _takes_frames(self) -> bool:
        return any(type(part).__name__ == "ColumnTransformer" for part in _parts(self.new()))

    def inputs(self, sample: Sample, formula: Formula, r: int) -> Any:
        """One replicate's features. A ColumnTransformer gets the terms by name, with text as it is."""
        if not self._takes_frames:
            return sample.features(formula)[r].T
        terms = zip(formula.readings, formula.terms, strict=True)
        return pd.DataFrame({reading.label: sample.values(term, text=True)[r] for reading, term in terms})

    def seeded(self, rng: Generator) -> Any:
        """A new estimator. Each `random_state` in it that the user has not set comes from the generator."""
        model = self.new()
        for part in _parts(model):
            in_fixed_order = hasattr(part, "get_n_splits") and not getattr(part, "shuffle", True)
            if getattr(part, "random_state", 0) is None and not in_fixed_order:
                part.random_state = int(rng.integers(2**31))
        return model

    def fit(self, training: Training, rng: Generator) -> Any:
        """With the weights scaled to a mean of 1. An estimator that takes none gets its rows repeated."""
        model = self.seeded(rng)
        if self.fits_with_weights:
            return model.fit(
                training.x, training.y, **{self._weight_keyword: training.weights / training.weights.mean()}
            )
        repeated = training.rows(np.repeat(np.arange(len(training.y)), training.repeats))
        return model.fit(repeated.x, repeated.y)


def folds_of(sample: Sample, r: int, folds: int) -> np.ndarray:
    """Each unit's, from 1. The copies of a unit in a bootstrap sample stay together."""
    if folds == 1:
        return np.ones(sample.weights.shape[1], int)
    _, originals = np.unique(sample.draw.units[r], return_inverse=True)
    return 1 + sample.stream(f"folds:{r}").permutation(originals.max() + 1)[originals] % folds


def splits(fold_of: np.ndarray, folds: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The units to learn from and those to predict."""
    for fold in np.unique(fold_of):
        yield (fold_of != fold) | (folds == 1), fold_of == fold


def _parts(part: Any) -> Iterator[Any]:
    """An estimator, and then every estimator and splitter inside it."""
    if isinstance(part, list | tuple | dict):
        for own in part.values() if isinstance(part, dict) else part:
            yield from _parts(own)
    elif not isinstance(part, type | str) and (hasattr(part, "get_params") or hasattr(part, "get_n_splits")):
        yield part
        if hasattr(part, "get_params"):
            yield from _parts(part.get_params(deep=False))


def _is_search(model: Any) -> bool:
    return any(base.__name__ == "BaseSearchCV" for base in type(model).__mro__)


def _last(model: Any) -> Any:
    """The estimator that does the predicting, inside pipelines and searches."""
    if hasattr(model, "steps"):
        return _last(model.steps[-1][1])
    return _last(model.estimator) if _is_search(model) else model


def _weight_keyword(model: Any) -> str:
    """What takes the weights to that estimator; empty if it has no use for them."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    if _is_search(model):
        return _weight_keyword(model.estimator)
    if type(model).__name__ == "TransformedTargetRegressor":
        return "sample_weight" if model.regressor is None else _weight_keyword(model.regressor)
    # A stack or a vote passes the weights on to all of its members, and fails if one takes none.
    if isinstance(members := getattr(model, "estimators", None), list):
        return "sample_weight" if all(_weight_keyword(own) == "sample_weight" for _, own in members) else ""
    return "sample_weight" if hasattr(model, "fit") and has_fit_parameter(model, "sample_weight") else ""
