"""A plug-in that takes no notice of the weights."""

import numpy as np


def impute(sample, rng):
    x, y = np.log(sample["x"].to_numpy()), sample["y"].to_numpy()
    seen = ~np.isnan(y)
    sample["y"] = np.where(seen, y, np.polyval(np.polyfit(x[seen], y[seen], 1), x))
    return sample
