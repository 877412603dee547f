"""Runs that version 0.2.0 stored. They are never rewritten."""

import json
import shutil

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from released.records import HERE, NUMBERS

import simstudy

FIXTURES = HERE.parent / "fixtures"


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
