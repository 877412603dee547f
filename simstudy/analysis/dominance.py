"""A caution on the measures that a few replicates dominate, whatever made those replicates wild.

It reads the sums of the whole run, so it sees trouble that is too rare for the first replicates to show.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from simstudy.analysis.moments import Measured
from simstudy.analysis.rows import ScenarioRow
from simstudy.engine.layout import Layout
from simstudy.variance.cautions.remarks import CAUTION, Remark

# Of the squared errors or the variance estimates over the replicates. Normal errors give 1.4.
MAX_COEFFICIENT_OF_VARIATION = 7
WILD_ESTIMATES = (
    "A few replicates carry most of the squared error, so the SE, MSE and RE describe those and are unstable; "
    "compare median_absolute_error."
)
WILD_VARIANCES = (
    "A few replicates carry most of the mean variance, so its RB describes those and is unstable; "
    "judge it by its coverage."
)


def dominated_cells(layout: Layout, populations: Sequence[dict[str, Measured]]) -> Iterator[ScenarioRow]:
    wild_estimates, wild_variances = dominated("mse", populations), dominated("variance_mean", populations)
    for number, cell in enumerate(layout.cells):
        scenario = layout.scenarios[cell.scenario]
        if wild_estimates[number] and number in layout.estimates:
            yield ScenarioRow(scenario, Remark(CAUTION, cell.estimand, "", WILD_ESTIMATES).row(cell.method))
        if wild_variances[number] and not cell.component:
            remark = Remark(CAUTION, cell.estimand, cell.variance_estimator, WILD_VARIANCES)
            yield ScenarioRow(scenario, remark.row(cell.method))


def dominated(measure: str, populations: Sequence[dict[str, Measured]]) -> np.ndarray:
    means = [measures[measure] for measures in populations]
    floor = (1e-9 * populations[0]["estimate_mean"].value) ** 2  # The errors of an exact estimate may be anything.
    counts = np.array([mean.count for mean in means])
    values = np.nan_to_num([mean.value for mean in means])
    errors = np.where(counts > 1, np.nan_to_num([mean.error for mean in means], nan=np.inf), 0.0)  # NaN is overflow.
    count = counts.sum(axis=0)
    total = (counts * values).sum(axis=0)
    with np.errstate(all="ignore"):
        shares = (counts * (values / total) ** 2 + counts * (counts - 1) * (errors / total) ** 2).sum(axis=0)
        return (count * shares > 1 + MAX_COEFFICIENT_OF_VARIATION**2) & (total > count * floor)
