"""Slow one-sample versions of the papers' formulas. They share no code with the package."""

import numpy as np


def response_probabilities(u, a, w):
    """Haziza and Rao (2006), (4): Newton's method on Σ w u (a − p) = 0."""
    u, eta = np.linalg.qr(u)[0], np.zeros(len(a))
    for _ in range(30):
        p = 1 / (1 + np.exp(-eta))
        eta = eta + u @ np.linalg.solve(u.T @ (u * (w * p * (1 - p))[:, None]), u.T @ (w * (a - p)))
    return 1 / (1 + np.exp(-eta))


def predictions(z, y, weights):
    a = ~np.isnan(y)
    z, root = np.linalg.qr(z)[0], np.sqrt(weights[a])
    return z @ np.linalg.lstsq(z[a] * root[:, None], y[a] * root, rcond=None)[0]


def imputed_values(z, y, w, c, p=None):
    """Haziza and Rao (2006), (7) and (17)."""
    return np.where(np.isnan(y), predictions(z, y, w / c * (1 if p is None else (1 - p) / p)), y)


def derivative_by_weight(estimator, w):
    steps = np.diag(w * 1e-5)
    return np.array([(estimator(w + step) - estimator(w - step)) / (2 * step.sum()) for step in steps])


def robust_iteration(x, y, w, cuts):
    """Beaumont (2000), section 4: the passes made, and the respondents' p in each state of the last cycle."""
    a, states = ~np.isnan(y), [np.ones((~np.isnan(y)).sum())]
    while True:
        p = np.ones(len(y))
        p[a] = states[-1]
        classes = np.digitize(np.where(a, y, predictions(x, y, w / p)), cuts)
        new = np.array([w[a & (classes == c)].sum() / w[classes == c].sum() for c in classes[a]])
        for i, state in enumerate(states):
            if np.allclose(state, new, rtol=1e-12, atol=0):
                return len(states), states[i:]
        states.append(new)


def kmeans(values, count):
    """Seed replacement as SAS describes it for FASTCLUS, then one update."""
    seeds = []
    for value in values:
        if value in seeds:
            continue
        if len(seeds) == count:
            nearest = min(seeds, key=lambda s: abs(s - value))
            gap, low, high = min((b - a, a, b) for a in seeds for b in seeds if a < b)

            def room(point, others):
                return min(abs(point - other) for other in others)

            if abs(value - nearest) > gap:
                rest = [s for s in seeds if s not in (low, high)] + [value]
                seeds.remove(low if room(low, rest) < room(high, rest) else high)
            elif room(value, set(seeds) - {nearest}) > room(nearest, set(seeds) - {nearest}):
                seeds.remove(nearest)
            else:
                continue
        seeds.append(value)
    first = np.abs(values[:, None] - np.sort(seeds)).argmin(axis=1)
    return np.abs(values[:, None] - [values[first == c].mean() for c in range(len(seeds))]).argmin(axis=1)


def expected_totals(x, y, z, u, v, w):
    """Chauvet and Haziza (2011), (20) to (22): the totals of x, y, x², y² and xy over the imputation."""
    fx, fy = predictions(z, x, w / u), predictions(z, y, w / v)
    ex, ey = (x - fx) / np.sqrt(u), (y - fy) / np.sqrt(v)
    both = ~np.isnan(ex + ey)
    xx, yy, xy = (np.average(p[both], weights=w[both]) for p in (ex * ex, ey * ey, ex * ey))
    totals = np.zeros(5)
    for i in range(len(w)):
        a, b, extra = x[i], y[i], [0, 0, 0]
        if np.isnan(a) and np.isnan(b):
            a, b, extra = fx[i], fy[i], [u[i] * xx, v[i] * yy, np.sqrt(u[i] * v[i]) * xy]
        elif np.isnan(a):
            a, extra[0] = fx[i] + np.sqrt(u[i]) * xy / yy * ey[i], u[i] * (xx - xy**2 / yy)
        elif np.isnan(b):
            b, extra[1] = fy[i] + np.sqrt(v[i]) * xy / xx * ex[i], v[i] * (yy - xy**2 / xx)
        totals += w[i] * np.array([a, b, a * a + extra[0], b * b + extra[1], a * b + extra[2]])
    return totals


def correlation(totals, size):
    x, y, xx, yy, xy = totals
    return (xy - x * y / size) / np.sqrt((xx - x * x / size) * (yy - y * y / size))
