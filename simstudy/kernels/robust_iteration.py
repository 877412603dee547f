"""Response rates within classes of the missing item itself: Beaumont (2000), section 4."""

import numpy as np

from simstudy.kernels.compile import kernel
from simstudy.kernels.least_squares import accumulate, solve

MAX_PASSES = 100


@kernel
def _class_of(cuts: np.ndarray, value: float) -> int:
    found = 0
    for cut in cuts:
        found += value >= cut
    return found


@kernel
def iterate_rates(
    x: np.ndarray,
    y: np.ndarray,
    responded: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray,
    cuts: np.ndarray,
    uniforms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The respondents' odds (1 − p)/p, and for each replicate its passes, period and empty classes.

    Each pass fits with weights w/(p v), classes the nonrespondents by their predictions, and takes
    weighted response rates. The states are finite, so it stops at an exact repeat. Period 1 is
    convergence; a longer one is a cycle, of which one member is drawn; 0 means the cap was reached.
    """
    replicates, terms, units = x.shape
    count = len(cuts) + 1
    odds = np.zeros((replicates, units))
    passes, periods, empty = np.zeros(replicates), np.zeros(replicates), np.zeros(replicates)
    history, lost, answered = np.zeros((MAX_PASSES + 1, count)), np.zeros(MAX_PASSES + 1), np.empty(count)
    system, pivoted = np.empty((terms, terms + 1)), np.empty(terms, np.bool_)
    fit_weights, right, classes = np.empty(units), np.empty(units), np.empty(units, np.int64)
    for r in range(replicates):
        answered[:] = 0.0
        for i in range(units):
            classes[i] = _class_of(cuts, y[r, i])
            answered[classes[i]] += weights[r, i] * responded[r, i]
        final = MAX_PASSES
        for t in range(1, MAX_PASSES + 1):
            for i in range(units):
                fit_weights[i] = responded[r, i] * weights[r, i] * (1 + history[t - 1, classes[i]]) / variances[r, i]
                right[i] = fit_weights[i] * y[r, i]
            accumulate(x, r, fit_weights, right, system)
            solve(system, pivoted)
            history[t] = 0.0
            for i in range(units):
                if not responded[r, i]:
                    prediction = 0.0
                    for j in range(terms):
                        prediction += system[j, terms] * x[r, j, i]
                    history[t, _class_of(cuts, prediction)] += weights[r, i]
            lost[t] = 0
            for c in range(count):
                lost[t] += answered[c] == 0 and history[t, c] != 0
                history[t, c] = history[t, c] / answered[c] if answered[c] else 0.0
            passes[r] = t
            for earlier in range(t):
                same = True
                for c in range(count):
                    same &= history[earlier, c] == history[t, c]
                if same:
                    periods[r] = t - earlier
                    final = earlier + 1 + int(uniforms[r] * (t - earlier))
            if periods[r]:
                break
        empty[r] = lost[final]
        for i in range(units):
            odds[r, i] = history[final, classes[i]] if responded[r, i] else 0.0
    return odds, passes, periods, empty
