"""The yardstick, on tables whose distribution is known."""

import numpy as np
import pytest
import statsmodels.api as sm

from simstudy.checking.fit import enough_populations, fit_cells, threshold
from simstudy.checking.prediction import Column, predict

CELLS = list(range(8))


def tables(rng, count):
    """(cells, tables). The cells move together, and the last repeats the first."""
    common = rng.normal(size=(2, count))
    loadings = np.array([[1, 0], [0.9, 0.2], [0.5, -1], [2, 1], [0, 1], [-1, 0.3], [0.1, 0.1]])
    values = 10 + loadings @ common + 0.1 * rng.normal(size=(7, count))
    return np.vstack([values, values[0]])


def fits(regenerated, printed, calibration, decimals=2):
    columns = [Column(row, value, 10.0**-decimals) for row, value in zip(regenerated, printed, strict=True)]
    return fit_cells(columns, CELLS, calibration)


def test_a_range_is_the_prediction_interval_of_a_regression():
    values = tables(np.random.default_rng(0), 2000)
    given = [Column(values[0], 11.0, 1e-9), Column(values[4], 9.5, 1e-9)]
    (ours,) = predict([Column(values[3], 0.0, 1e-9)], given, tail=0.001)
    theirs = sm.OLS(values[3], sm.add_constant(values[[0, 4]].T)).fit().get_prediction([1, 11, 9.5])
    limits = [ours.centre - ours.reach, ours.centre + ours.reach]
    assert limits == pytest.approx(theirs.conf_int(obs=True, alpha=0.002)[0], abs=0.003)


@pytest.mark.parametrize(("calibration", "populations", "decimals"), [([0, 4, 7], 25, 2), ([0, 4], 12, 0), ([], 25, 1)])
def test_right_tables_seldom_fail(calibration, populations, decimals):
    rng, failed = np.random.default_rng(1), 0
    for _ in range(200):
        values = tables(rng, populations + 1)
        found = fits(values[:, 1:], values[:, 0].round(decimals), calibration, decimals)
        failed += not all(fit.close for fit in found.values())
    assert failed <= 9  # which a rate of 2% passes 99 times in 100


@pytest.mark.parametrize("calibration", [[0, 4], []])
def test_the_resolution_is_the_least_change_that_is_seen_and_a_misprint_stays_in_its_cell(calibration):
    values = tables(np.random.default_rng(2), 61)
    regenerated, printed = values[:, 1:], values[:, 0].round(2)

    def changed(cell, by):
        return fits(regenerated, printed + by * np.eye(8)[cell], calibration)

    for cell, fit in changed(0, 0).items():
        assert all(changed(cell, sign * 0.99 * fit.resolution)[cell].close for sign in (-1, 1))
        assert not all(changed(cell, sign * 1.01 * fit.resolution)[cell].close for sign in (-1, 1))
        doubled = changed(cell, printed[cell] * 3)
        assert [doubled[own].label for own in CELLS] == ["off" if own == cell else "close" for own in CELLS]
    assert changed(0, 0)[3].resolution < 0.2 * threshold(60, 8) * regenerated[3].std()


def test_a_table_that_drifts_as_a_whole_is_seen():
    values = tables(np.random.default_rng(3), 60)
    drifted = 10 + 7 * np.array([1, 0.9, 0.5, 2, 0, -1, 0.1, 1])
    assert not fits(values, drifted, [])[3].close


def test_the_rounding_of_a_given_cell_is_carried_through():
    given = np.random.default_rng(4).normal(10, 3, 50)
    columns = [Column(given, 10.0, 1.0), Column(100 * given, 1049.0, 1.0)]
    assert fit_cells(columns, [0, 1], [0])[1].close
    columns[0].unit = 0.01
    assert fit_cells(columns, [0, 1], [0])[1].label == "off"


def test_constant_undefined_and_counted_cells():
    ones, gap = np.ones(20), np.r_[np.nan, np.ones(19)]
    columns = [
        Column(ones, 1.0, 0.01),
        Column(ones, 1.02, 0.01),
        Column(gap, 1.0, 0.01),
        Column(100 * ones, 99.5, 0.1, 0.5),
    ]
    found = fit_cells(columns, [0, 1, 2, 3], [])
    assert {cell: fit.label for cell, fit in found.items()} == {0: "close", 1: "off", 3: "close"}


@pytest.mark.parametrize("cells", [1, 6, 28, 60])
def test_enough_populations_are_the_fewest_that_give_about_four_sds(cells):
    count = enough_populations(cells)
    assert threshold(count, cells) <= 4.1 < threshold(count - 1, cells)
