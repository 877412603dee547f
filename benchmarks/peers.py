"""The same work by other means. Each function gives microseconds of CPU time a replicate."""

import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd


class Absent(Exception):
    """A peer that this machine cannot run."""


def program(*commands: list[Any]) -> float:
    """The last command prints its time last."""
    if not shutil.which(commands[0][0]):
        raise Absent(f"{commands[0][0]} is not installed")
    try:
        outputs = [subprocess.run(command, capture_output=True, text=True, check=True).stdout for command in commands]
    except subprocess.CalledProcessError as error:
        raise Absent((error.stderr or error.stdout).strip().splitlines()[0]) from None
    return float(outputs[-1].split()[-1])


def compiled(source: Path, *arguments: str) -> float:
    """The median of three runs of a C program."""
    with tempfile.TemporaryDirectory() as build:
        compiling = ["cc", "-O3", "-march=native", "-ffast-math", source, "-o", f"{build}/c", "-lm"]
        return median(program(compiling, [f"{build}/c", *arguments]) for _ in range(3))


def timed(work: Callable[[Any], Any], inputs: Any) -> float:
    start = time.process_time()
    for own in inputs:
        work(own)
    return 1e6 * (time.process_time() - start) / len(inputs)


def fill_with_mean(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    sample["y"] = sample["y"].fillna(sample["y"].mean())
    return sample


def pandas_loop(replicates: int) -> float:
    """Draw, blank, call the plug-in, estimate and keep the row."""
    rng, rows = np.random.default_rng(0), []
    population = pd.DataFrame({"x": rng.gamma(3, 2, 1000), "y": rng.normal(size=1000)})

    def replicate(number: int) -> None:
        sample = population.sample(100, random_state=rng).assign(weight=10.0)
        sample["y"] = sample["y"].where(rng.random(100) < 0.7)
        sample = fill_with_mean(sample, rng)
        rows.append({"replicate": number, "estimate": (sample["y"] * sample["weight"]).sum()})

    return timed(replicate, range(replicates))


def selection_fits(samples: list[pd.DataFrame]) -> float:
    """The three probits by statsmodels, and each poststratum's likelihood by BFGS. No sampling or imputation.

    The likelihood takes the sources as independent given the error, as the paper's E step does.
    """
    try:
        import statsmodels.api as sm
    except ImportError:
        raise Absent("statsmodels is not installed") from None
    from scipy.optimize import minimize
    from scipy.special import log_ndtr

    def loss(theta: np.ndarray, y: np.ndarray, z: np.ndarray, c: np.ndarray) -> float:
        u, omega = y - z @ theta[:6], theta[6:9]
        variance = omega @ omega + np.exp(theta[9])
        passing = log_ndtr((c - np.outer(u, omega) / variance) / np.sqrt(1 - omega**2 / variance)).sum()
        return (u @ u / variance + len(u) * np.log(variance) - 6 * theta[9]) / 2 - passing

    def fit(sample: pd.DataFrame) -> None:
        sample = sample[sample["debt"] != 0]
        source, w = sample["source"].to_numpy(), sm.add_constant(sample[["wheat", "sheep", "beef", "new", "family"]])
        risks = [(source == 0) | (source >= k) for k in (1, 2, 3)]
        c = np.array([w @ sm.Probit(source[r] != k, w[r]).fit(disp=0).params for k, r in enumerate(risks, 1)]).T
        z = sm.add_constant(sample[["interest", "costs", "receipts", "depreciation", "land"]]).to_numpy()
        for level in sample["L2"].unique():
            used = (sample["L2"] == level).to_numpy() & (source == 0)
            y = np.log(sample["debt"].to_numpy()[used])
            start = np.linalg.lstsq(z[used], y)[0]
            minimize(loss, np.r_[start, 0, 0, 0, np.log(np.var(y - z[used] @ start))], (y, z[used], c[used]), "BFGS")

    with warnings.catch_warnings(action="ignore"):
        return timed(fit, samples)
