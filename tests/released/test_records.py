"""What each release promised. The files in its folder were made by it, and are never rewritten."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from released import records, surface
from released.records import APPLIED, HERE, NUMBERS, SEEDED, STUDIES

each_release = pytest.mark.parametrize("release", SEEDED)
# By release and record, the wrong results that have been corrected since. docs/upgrading.md lists each kind.
CORRECTED = {
    ("0.2.0", "businesses"): [
        # One response rate stood in for p, at sampling fractions above 1/10.
        ("design != 'strata' and method == 'ratio' and variance_estimator == 'linearised'", NUMBERS[1:4]),
        # A domain had the degrees of freedom of the whole sample.
        ("estimand == 'west' and method == 'multiple' and variance_estimator == 'rubin'", NUMBERS[2:4]),
        # The groups' totals were not centred.
        ("design == 'poisson' and method == 'pooled'", NUMBERS[1:4]),
    ],
    # A quantile's default interval was symmetric.
    ("0.2.0", "households"): [
        ("estimand == 'median' and method == 'full' and variance_estimator == 'naive'", NUMBERS[2:4])
    ],
    # Leverage and the nonresponse variance were counted by element, and a fitted prediction was taken as known.
    ("0.3.0", "coefficients"): [
        (
            "design == 'stages' and variance_estimator in ['auto', 'linearised'] "
            "and method in ['complete', 'weighted']",
            NUMBERS[1:4],
        )
    ],
    ("0.3.0", "auto-imputation"): [("design == 'clusters' and method != 'full' or method == 'pmm'", NUMBERS[1:4])],
    ("0.3.0", "auto-weighting"): [("design == 'clusters' and method != 'full'", NUMBERS[1:4])],
    ("0.3.0", "auto-calibration"): [("design == 'clusters' and variance_estimator == 'auto'", NUMBERS[1:4])],
    ("0.3.0", "apply-stages"): [("variance_estimator == 'auto'", NUMBERS[1:4])],
    ("0.3.0", "apply-with-replacement"): [("variance_estimator == 'auto'", NUMBERS[1:4])],
}


def each_of(names_by_release):
    return [(release, name) for release, names in names_by_release.items() for name in names]


def recorded(release, name):
    return set((HERE / release / f"{name}.txt").read_text(encoding="utf-8").splitlines())


def assert_kept(release, name, now):
    numeric = dict.fromkeys(now.select_dtypes("number"), [""])
    then = pd.read_csv(HERE / release / f"{name}.csv", keep_default_na=False, na_values=numeric)
    for rows, columns in CORRECTED.get((release, name), []):
        corrected = then.query(rows).index
        assert not np.allclose(now.loc[corrected, columns], then.loc[corrected, columns])
        then.loc[corrected, columns] = now.loc[corrected, columns]
    assert_frame_equal(now, then, check_dtype=False, check_categorical=False, rtol=1e-6, atol=1e-12, obj=name)


@each_release
def test_every_command_and_flag_is_kept(release):
    assert recorded(release, "commands") - set(surface.commands()) == set()


@each_release
def test_every_public_function_and_argument_is_kept(release):
    assert recorded(release, "functions") - set(surface.functions()) == set()


@each_release
def test_every_study_key_is_kept(release, command):
    assert recorded(release, "study-keys") - set(surface.study_keys(json.loads(command("schema")[1]))) == set()


@pytest.mark.parametrize(("release", "name"), each_of(SEEDED))
def test_a_users_study_keeps_its_seeded_numbers(run, release, name):
    assert_kept(release, name, records.seeded(run(STUDIES / f"{name}.toml")))


@pytest.mark.parametrize(("release", "design"), each_of(APPLIED))
def test_a_real_sample_keeps_its_estimates_and_the_cells_that_have_a_caution(release, design):
    (name, estimates), (of_cautions, cautions) = records.applied(design).items()
    assert_kept(release, name, estimates)
    then = pd.read_csv(HERE / release / f"{of_cautions}.csv", keep_default_na=False)
    assert list(cautions) == list(then)
    assert set(map(tuple, then.to_numpy()[:, :3])) <= set(map(tuple, cautions.to_numpy()[:, :3]))


@pytest.mark.parametrize("release", APPLIED)
def test_a_real_sample_keeps_its_completed_file(release, command, tmp_path):
    assert command(shlex.join(records.completing(tmp_path / "completed.csv")))[0] == 0
    assert_kept(release, "apply-completed", pd.read_csv(tmp_path / "completed.csv"))
