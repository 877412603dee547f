"""What version 0.2.0 promised. The files in 0.2.0/ and the stored runs were made by it, and are never rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from released import surface

import simstudy

HERE = Path(__file__).parent
FIXTURES = HERE.parent / "fixtures"
NUMBERS = ["estimate", "variance", "lower", "upper", "truth"]
# The wrong results that have been corrected since. docs/upgrading.md lists each kind.
CORRECTED = {
    "businesses": [
        # One response rate stood in for p, at sampling fractions above 1/10.
        ("design != 'strata' and method == 'ratio' and variance_estimator == 'linearised'", NUMBERS[1:4]),
        # A domain had the degrees of freedom of the whole sample.
        ("estimand == 'west' and method == 'multiple' and variance_estimator == 'rubin'", NUMBERS[2:4]),
        # The groups' totals were not centred.
        ("design == 'poisson' and method == 'pooled'", NUMBERS[1:4]),
    ],
    # A quantile's default interval was symmetric.
    "households": [("estimand == 'median' and method == 'full' and variance_estimator == 'naive'", NUMBERS[2:4])],
}


def recorded(name):
    return set((HERE / f"0.2.0/{name}.txt").read_text(encoding="utf-8").splitlines())


def test_every_command_and_flag_is_kept():
    assert recorded("commands") - set(surface.commands()) == set()


def test_every_public_function_and_argument_is_kept():
    assert recorded("functions") - set(surface.functions()) == set()


def test_every_study_key_is_kept(command):
    assert recorded("study-keys") - set(surface.study_keys(json.loads(command("schema")[1]))) == set()


@pytest.mark.parametrize("name", ["businesses", "households", "follow-up", "plug-ins"])
def test_a_users_study_keeps_its_seeded_numbers(run, name):
    then = pd.read_csv(HERE / f"0.2.0/{name}.csv", keep_default_na=False, na_values=dict.fromkeys(NUMBERS, [""]))
    now = run(HERE / f"studies/{name}.toml").replicates.query("replicate in [1, 6]").reset_index(drop=True)
    for rows, columns in CORRECTED.get(name, []):
        corrected = then.query(rows).index
        assert not np.allclose(now.loc[corrected, columns], then.loc[corrected, columns])
        then.loc[corrected, columns] = now.loc[corrected, columns]
    assert_frame_equal(now, then, check_dtype=False, check_categorical=False, rtol=1e-6, atol=1e-12)


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FIXTURES / "format-1-plug-in", tmp_path / "run")


def test_a_stored_run_with_a_reference_run_and_failures_opens_whole(stored):
    result = simstudy.load(stored)
    failed = result.replicates.query("error != ''")
    assert result.complete and len(result.replicates) == 16 and result.folder == stored
    assert len(failed) == result.summary.failures.max() > 0 and failed.error.str.contains("unlucky").all()
    assert "unlucky" in result.table() and result.diagnostics.diagnostic.str.contains("unlucky").any()
    assert len(result.compare("noisy", "regression")) and result.plot("zip").axes and result.report().exists()


def test_its_summary_follows_again_from_its_replicates_and_its_reference_run(stored):
    result = simstudy.load(stored)
    again = pd.DataFrame(json.loads(result.table("json", reference="regression")))
    assert_frame_equal(again, result.summary, check_dtype=False, rtol=1e-9)


def test_it_replays(stored):
    result = simstudy.load(stored)
    rows, _ = result.replay(3, study=HERE / "studies/stored.toml")
    assert_frame_equal(rows[NUMBERS], result.replicates.query("replicate == 3")[NUMBERS].reset_index(drop=True))


def test_it_extends_to_the_rows_of_an_unbroken_run(stored, run):
    before = simstudy.load(stored).replicates
    longer = run(HERE / "studies/stored.toml", out=stored, replicates=12).replicates
    assert len(longer) == 24
    assert_frame_equal(longer.query("replicate <= 8").reset_index(drop=True), before, rtol=1e-9)
