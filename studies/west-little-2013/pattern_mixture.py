"""West and Little's pattern-mixture estimators of the means of x2 and x3, where response depends on x2 alone.

The regressions of x1 and x3 on x2 are then the same in both groups, so the nonrespondents' x1 tells of their x2 and x3.
"""

from types import SimpleNamespace

import numpy as np
from scipy.special import stdtrit

LABELS = ("mu2", "mu3")
TRIES = 100


def posterior(sample, rng):
    """PMM: the mean and the central 95% of 1,000 posterior draws."""
    given, proxies = _split(sample)
    own = _draws(given, proxies, 1000, rng)
    r = len(given)
    lost = rng.beta(len(proxies) + 0.5, r + 0.5, 1000)
    variance2 = r * given[:, 1].var() / rng.chisquare(r - 1, 1000)
    mu2 = (1 - lost) * rng.normal(given[:, 1].mean(), np.sqrt(variance2 / r)) + lost * own.mean2
    means = np.array([mu2, own.a3 + own.b3 * mu2])
    lower, upper = np.quantile(means, [0.025, 0.975], axis=1)
    return _answer(means.mean(axis=1), means.var(axis=1, ddof=1), lower, upper)


def imputed(sample, rng):
    """PMM-MI: 100 imputations from the nonrespondents' normal law given x1, pooled by Rubin's rules."""
    given, proxies = _split(sample)
    m, n = 100, len(sample)
    own = _draws(given, proxies, (m, 1), rng)
    variance2 = (own.variance1 - own.s11) / own.b1**2
    noise = rng.standard_normal((2, m, len(proxies)))
    x2 = own.mean2 + own.b1 * variance2 / own.variance1 * (proxies - own.mean1)
    x2 += np.sqrt(variance2 * own.s11 / own.variance1) * noise[0]
    x3 = own.a3 + own.b3 * x2 + own.s13 / own.s11 * (proxies - own.a1 - own.b1 * x2)
    x3 += np.sqrt(own.s33 - own.s13**2 / own.s11) * noise[1]

    filled, seen = np.array([x2, x3]), given[:, 1:].T[:, None]
    means = (filled.sum(axis=2) + seen.sum(axis=2)) / n
    within = ((filled**2).sum(axis=2) + (seen**2).sum(axis=2) - n * means**2).mean(axis=1) / (n * (n - 1))
    between = (1 + 1 / m) * means.var(axis=1, ddof=1)
    estimate, variance = means.mean(axis=1), within + between
    half = stdtrit((m - 1) * (variance / between) ** 2, 0.975) * np.sqrt(variance)
    return _answer(estimate, variance, estimate - half, estimate + half)


def _split(sample):
    """The respondents' three variables, and the nonrespondents' x1."""
    values = np.column_stack([sample[name] for name in ("x1", "x2", "x3")])
    lost = np.isnan(values[:, 1])
    return values[~lost], values[lost, 0]


def _draws(given, proxies, shape, rng):
    """The respondents' two regressions on x2, and the nonrespondents' moments."""
    r, centre = len(given), given.mean(axis=0)
    products = (given - centre).T @ (given - centre)
    slopes = products[1] / products[1, 1]
    residual = products - np.outer(slopes, products[1])

    s11, variance1 = np.ones(shape), np.zeros(shape)
    for _ in range(TRIES):
        again = variance1 <= s11
        if not again.any():
            break
        s11[again] = residual[0, 0] / rng.chisquare(r - 3, again.sum())
        variance1[again] = len(proxies) * proxies.var() / rng.chisquare(len(proxies) - 1, again.sum())
    else:
        raise ValueError("x1 varies less among the nonrespondents than about its regression on x2")

    # The rest of an inverse Wishart matrix on r - 2 degrees of freedom, which is independent of its first element.
    partial = (residual[2, 2] - residual[0, 2] ** 2 / residual[0, 0]) / rng.chisquare(r - 2, shape)
    s13 = s11 * rng.normal(residual[0, 2] / residual[0, 0], np.sqrt(partial / residual[0, 0]))
    s33 = partial + s13**2 / s11

    def regression(column, variance):
        slope = rng.normal(slopes[column], np.sqrt(variance / products[1, 1]))
        return rng.normal(centre[column] - slope * centre[1], np.sqrt(variance / r)), slope

    (a1, b1), (a3, b3) = regression(0, s11), regression(2, s33)
    mean1 = rng.normal(proxies.mean(), np.sqrt(variance1 / len(proxies)))
    return SimpleNamespace(
        a1=a1, b1=b1, a3=a3, b3=b3, s11=s11, s13=s13, s33=s33, mean1=mean1, variance1=variance1, mean2=(mean1 - a1) / b1
    )


def _answer(estimate, variance, lower, upper):
    return {
        label: {"estimate": estimate[k], "variance": variance[k], "lower": lower[k], "upper": upper[k]}
        for k, label in enumerate(LABELS)
    }
