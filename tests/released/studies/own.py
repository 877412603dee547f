"""A user's plug-ins, one of each kind."""

import numpy as np


def frame(size, rng, slope):
    x = rng.gamma(3, 2, size)
    return {"x": x, "y": 5 + slope * x + rng.normal(0, 3, size)}


def response(population):
    return 0.5 + 0.4 * (population["x"] > 5)


def noisy(sample, rng, sd=1.0):
    if rng.random() < 0.2:
        raise ValueError("unlucky")
    return sample.fillna({"y": sample["y"].mean() + rng.normal(0, sd)})


def draws(sample, rng):
    seen = sample.dropna(subset="y")
    drawn = rng.choice(seen["y"], len(sample), p=seen["weight"] / seen["weight"].sum())
    return sample.assign(y=sample["y"].where(sample["y"].notna(), drawn))


def least_squares(sample, rng):
    seen = sample.dropna(subset="y")
    line = np.polyval(np.polyfit(seen["x"], seen["y"], 1), sample["x"])
    return sample.assign(y=sample["y"].where(sample["y"].notna(), line))


def batched(samples, rngs):
    y = samples["y"]
    return {"y": np.where(np.isnan(y), np.nanmean(y, axis=1, keepdims=True), y)}


def halves(sample, rng, estimand):
    first = rng.random(len(sample)) < 0.5
    return (estimand(sample[first]) - estimand(sample[~first])) ** 2 / 4


def share_above(sample, limit):
    return np.average(sample["y"] > limit, weights=sample["weight"])
