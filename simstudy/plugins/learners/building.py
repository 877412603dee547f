"""From a study's settings to an estimator: an import path, a table, a list for a pipeline, or a Python object."""

import importlib
import inspect
from typing import Any

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.language.identity import digest_of
from simstudy.language.options import at
from simstudy.plugins.function import Plugin
from simstudy.plugins.pickling import by_value, digest_of_object

# Parameters that hold another estimator, so that text in them is an import path.
_NESTING = ("estimator", "final_estimator", "regressor", "transformer")


def is_estimator_part(given: Any) -> bool:
    """An estimator, or what one is made with, such as a splitter or a distribution to search."""
    library = type(given).__module__.partition(".")[0]
    estimator = hasattr(given, "get_params") and hasattr(given, "fit")
    return not inspect.isclass(given) and (estimator or library in ("sklearn", "scipy"))


class EstimatorObject(Plugin):
    """A copy of the user's object, which is never fitted. Its digest follows from its parameters."""

    def __init__(self, given: Any) -> None:
        from sklearn.base import clone

        unfitted = clone(given, safe=False)
        self._pickled = by_value(unfitted)
        super().__init__(type(given).__name__, digest_of(_description(unfitted)), type(given))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": None}  # A class of the user's own travels inside the pickled object.

    def __deepcopy__(self, memo: Any) -> Any:
        return self.new()

    def new(self) -> Any:
        import cloudpickle

        return cloudpickle.loads(self._pickled)


def _description(part: Any) -> Any:
    """Pickles of equal objects can differ, so they are the last resort."""
    if hasattr(part, "get_params") and not inspect.isclass(part):
        return [_description(type(part)), _description(part.get_params(deep=False))]
    if isinstance(part, dict):
        return {str(key): _description(value) for key, value in part.items()}
    if isinstance(part, list | tuple):
        return [_description(value) for value in part]
    if isinstance(part, np.ndarray | np.generic):
        return _description(part.tolist())
    if hasattr(part, "dist") and hasattr(part, "rvs"):
        return [part.dist.name, _description([part.args, part.kwds])]
    return part if isinstance(part, str | int | float | None) else digest_of_object(part)


def build(estimator: Any, parameters: dict[str, Any]) -> Any:
    """A new one each time."""
    if isinstance(estimator, str):
        return _instance(_class(estimator), parameters)
    if isinstance(estimator, list) and estimator:
        from sklearn.pipeline import make_pipeline

        model = make_pipeline(*(_value("estimator", step) for step in estimator))
    elif isinstance(estimator, EstimatorObject):
        model = estimator.new()
    elif isinstance(estimator, Plugin) and inspect.isclass(estimator.function):
        return _instance(estimator.function, parameters)
    else:
        hint = 'Expected a path such as "sklearn.ensemble.RandomForestRegressor", a list of steps, or an object.'
        raise InputError(f"{estimator!r} is not an estimator", hint, "estimator")
    for name in parameters:
        if name not in model.get_params():
            raise unknown("parameter", name, model.get_params(), f"parameters.{name}")
    return (
        model.set_params(**{name: _value(name, value) for name, value in parameters.items()}) if parameters else model
    )


def _class(path: str) -> Any:
    try:
        from sklearn.base import BaseEstimator
    except ImportError:
        raise InputError("this needs scikit-learn", "Install it with: pip install scikit-learn") from None
    module, _, name = path.rpartition(".")
    if module.startswith("sklearn.") and name in ("IterativeImputer", "HalvingGridSearchCV", "HalvingRandomSearchCV"):
        importlib.import_module(
            f"sklearn.experimental.enable_{'iterative_imputer' if 'Imp' in name else 'halving_search_cv'}"
        )
    try:
        members = vars(importlib.import_module(module))
    except (ImportError, ValueError, TypeError):
        hint = 'Expected a path such as "sklearn.ensemble.RandomForestRegressor".'
        raise InputError(f'cannot import "{module or name}"', hint, "estimator") from None
    classes = {key: value for key, value in members.items() if isinstance(value, type)}
    splitters = module == "sklearn.model_selection"
    known = [
        key
        for key, value in classes.items()
        if issubclass(value, BaseEstimator) or (splitters and hasattr(value, "split"))
    ]
    if name not in known:
        raise unknown("estimator", name, known, "estimator")
    return classes[name]


def _instance(kind: Any, parameters: dict[str, Any]) -> Any:
    declared = inspect.signature(kind).parameters
    given = {}
    for name, value in parameters.items():
        if name not in declared and kind.__module__.startswith("sklearn."):
            raise unknown("parameter", name, declared, f"parameters.{name}")
        with at(f"parameters.{name}"):
            given[name] = _value(name, value)
        if isinstance(value, list) and name in declared and isinstance(declared[name].default, tuple):
            given[name] = tuple(given[name])
    return kind(**given)


def _value(name: str, value: Any) -> Any:
    """A parameter, with the estimators inside it built."""
    if isinstance(value, EstimatorObject):
        return value.new()
    if isinstance(value, dict) and "estimator" in value and value.keys() <= {"estimator", "parameters"}:
        return build(value["estimator"], value.get("parameters", {}))
    if name in _NESTING and isinstance(value, str | list):
        return build(value, {})
    if name in ("steps", "estimators", "transformers") and isinstance(value, list):
        return [_named_step(number, step) for number, step in enumerate(value, 1)]
    if isinstance(value, dict):
        return {key: _value("", own) for key, own in value.items()}
    return [_value("", own) for own in value] if isinstance(value, list) else value


def _named_step(number: int, step: Any) -> tuple[Any, ...]:
    """From [name, estimator], with columns after them in a ColumnTransformer; or from the estimator alone."""
    name, estimator, *columns = step if isinstance(step, list) else [f"step{number}", step]
    return name, estimator if estimator in ("drop", "passthrough") else _value("estimator", estimator), *columns
