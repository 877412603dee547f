"""Regression imputation with Huber's weights, as a plug-in."""

import numpy as np
import pandas as pd


def huber(sample: pd.DataFrame, rng: np.random.Generator, cutoff: float = 1.345) -> pd.DataFrame:
    y, x = sample["y"].to_numpy(), np.c_[np.ones(len(sample)), sample["x"]]
    seen = ~np.isnan(y)
    weights = design = sample["weight"].to_numpy()[seen]
    for _ in range(10):
        weighted = x[seen].T * weights
        fitted = x @ np.linalg.solve(weighted @ x[seen], weighted @ y[seen])
        sizes = np.abs(y - fitted)[seen]
        weights = design / np.maximum(sizes / (cutoff * 1.4826 * np.median(sizes)), 1)
    return sample.assign(y=np.where(seen, y, fitted))
