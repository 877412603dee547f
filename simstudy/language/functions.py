"""The functions that an expression may call. Arrays are (populations, units)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from simstudy.errors import InputError
from simstudy.kernels.deviates import gammas, normals


def logistic(x: Any) -> Any:
    return 1 / (1 + np.exp(np.minimum(-x, 709.0)))


def normal_cdf(x: Any) -> Any:
    from scipy.special import ndtr

    return ndtr(x)


def _over_units(statistic: Callable[..., Any]) -> Callable[[Any], Any]:
    return lambda x: statistic(np.atleast_1d(x), axis=-1, keepdims=True)


def _pick(position: np.ndarray, values: np.ndarray) -> np.ndarray:
    if values.ndim != 1 or not np.isin(position, np.arange(len(values))).all():
        raise InputError(
            "pick(k, [a, b, ...]) needs a list of constants, and whole numbers k from 0 that lie within it"
        )
    return values[position.astype(int)]


def _quantile(x: np.ndarray, share: np.ndarray) -> np.ndarray:
    """R's default, which interpolates."""
    if share.ndim or not 0 <= share <= 1:
        raise InputError("quantile(x, p) needs one number p from 0 to 1")
    return np.quantile(np.atleast_1d(x), share, axis=-1, keepdims=True)


def rank_among(x: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """From 1. Ties share their mean rank."""
    pairs = zip(x, np.broadcast_to(ordered, (len(x), ordered.shape[1])), strict=True)
    return np.array([(known.searchsorted(own) + known.searchsorted(own, "right") + 1) / 2 for own, known in pairs])


def _dot(coefficients: np.ndarray, variables: np.ndarray) -> np.ndarray:
    if coefficients.ndim != 1 or variables.ndim < 2 or len(coefficients) != len(variables):
        raise InputError("dot([a, b, ...], x[1:k]) needs one number for each variable")
    return np.sum([coefficient * values for coefficient, values in zip(coefficients, variables, strict=True)], axis=0)


# name: (function, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in ["exp", "log", "log1p", "log10", "sqrt", "abs"]},
    **{name: (getattr(np, name), 1) for name in ["floor", "ceil", "round", "sin", "cos"]},
    "logistic": (logistic, 1),
    "normal_cdf": (normal_cdf, 1),
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
    "clip": (np.clip, 3),
    "where": (np.where, 3),
    "mean": (_over_units(np.mean), 1),
    "sd": (_over_units(np.std), 1),
    "min": (_over_units(np.min), 1),
    "max": (_over_units(np.max), 1),
    "quantile": (_quantile, 2),
    "rank": (rank_among, 1),  # also given the ordered values
    "sum": (lambda variables: variables.sum(axis=0), 1),
    "dot": (_dot, 2),
    "pick": (_pick, 2),
    "row": (np.arange, 0),  # given the number of units
}
STATISTICS = {"mean", "sd", "min", "max", "quantile"}
ACROSS_UNITS = {*STATISTICS, "rank", "row"}
OVER_THE_POPULATION = "a function over the population, such as mean() or rank(),"
NAME_IT_FIRST = 'Put that call alone in [population.variables], as in ybar = "mean(y)", and use its name here.'

# name: the sets of keywords that it accepts
DISTRIBUTIONS: dict[str, list[tuple[str, ...]]] = {
    "normal": [("mean", "sd"), ("mean",), ("sd",), ()],
    "lognormal": [("meanlog", "sdlog"), ("mean", "sd")],
    "exponential": [("mean",), ("rate",)],
    "gamma": [("shape", "scale"), ("mean", "variance")],
    "uniform": [("low", "high"), ()],
    "beta": [("a", "b")],
    "t": [("df",)],
    "chisquare": [("df",)],
    "pareto": [("shape", "scale"), ("shape",)],
    "bernoulli": [("p",)],
    "poisson": [("mean",)],
    "categorical": [("levels", "probabilities"), ("levels",)],
    "with_noise": [("signal", "r2")],
}


def draw(name: str, given: dict[str, Any], rng: Generator, size: tuple[int, ...]) -> np.ndarray:
    """Independent draws. A parameter may be a number or vary by unit."""

    def need(key: str, holds: Callable[[Any], Any], expected: str) -> Any:
        value = np.asarray(given[key], dtype=float)
        wrong = ~(holds(value) & np.isfinite(value))
        if wrong.any():
            raise InputError(f"{key} of {name}() must be {expected}, not {value[wrong].flat[0]:g}")
        return value

    def positive(key: str) -> Any:
        return need(key, lambda v: v > 0, "positive")

    def not_negative(key: str) -> Any:
        return need(key, lambda v: v >= 0, "zero or positive")

    match name:
        case "normal":
            return normals(rng, size, given.get("mean"), not_negative("sd") if "sd" in given else None)
        case "lognormal" if "meanlog" in given:
            return rng.lognormal(given["meanlog"], not_negative("sdlog"), size)
        case "lognormal":
            log_variance = np.log1p((not_negative("sd") / positive("mean")) ** 2)
            return rng.lognormal(np.log(given["mean"]) - log_variance / 2, np.sqrt(log_variance), size)
        case "exponential":
            return rng.exponential(positive("mean") if "mean" in given else 1 / positive("rate"), size)
        case "gamma" if "shape" in given:
            return gammas(rng, size, positive("shape"), positive("scale"))
        case "gamma":
            mean, variance = positive("mean"), positive("variance")
            return gammas(rng, size, mean**2 / variance, variance / mean)
        case "uniform":
            if np.any(given.get("low", 0.0) > given.get("high", 1.0)):
                raise InputError("low of uniform() must not be above high")
            return rng.uniform(given.get("low", 0.0), given.get("high", 1.0), size)
        case "beta":
            return rng.beta(positive("a"), positive("b"), size)
        case "t":
            return rng.standard_t(positive("df"), size)
        case "chisquare":
            return rng.chisquare(positive("df"), size)
        case "pareto":
            return (1 + rng.pareto(positive("shape"), size)) * (positive("scale") if "scale" in given else 1.0)
        case "bernoulli":
            return 1.0 * (rng.random(size) < need("p", lambda v: (v >= 0) & (v <= 1), "from 0 to 1"))
        case "poisson":
            return 1.0 * rng.poisson(not_negative("mean"), size)
        case "categorical":
            levels = np.atleast_1d(given["levels"])
            shares = not_negative("probabilities") if "probabilities" in given else None
            if shares is not None and (shares.shape != levels.shape or abs(shares.sum() - 1) > 1e-8):
                raise InputError("categorical() needs one probability a level, and they must add up to 1")
            return rng.choice(levels, size, p=shares)
        case _:
            r2 = need("r2", lambda v: (v > 0) & (v <= 1), "above 0 and at most 1")
            return normals(rng, size, given["signal"], given["spread"] * np.sqrt((1 - r2) / r2))


def spread_of_signal(signal: np.ndarray) -> np.ndarray:
    """What `draw` needs for with_noise(), as the parameter "spread"."""
    if np.any(np.ptp(signal, axis=-1) == 0):
        raise InputError("the signal of with_noise() is constant, so no noise gives this r2")
    return signal.std(axis=-1, keepdims=True)
