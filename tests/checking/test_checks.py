"""The checks pass in CI. These tests show that they can fail."""

import json
import re
import shutil
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
from support import study

import simstudy
from simstudy import InputError
from simstudy.api.reproducing import reproduced_cells
from simstudy.checking.agreement import Comparison
from simstudy.checking.tables import fit_counts
from simstudy.methods.models import joint_moments, response
from simstudy.runner.plan import make_plan
from simstudy.study.bundled import bundled_studies, paper_studies

RESULTS, TABLE2 = Path(__file__).parents[2] / "results", "haziza-rao-2006/table2"


@pytest.fixture
def copy(tmp_path):
    for suffix in (".toml", ".csv"):
        shutil.copy(bundled_studies()[TABLE2].with_suffix(suffix), tmp_path)

    def edit(old, new):
        text = (tmp_path / "table2.csv").read_text()
        assert old in text
        (tmp_path / "table2.csv").write_text(text.replace(old, new, 1))

    return edit


def test_the_results_and_the_readme_have_the_bundled_cells_and_their_counts():
    plans = [make_plan(name) for name in paper_studies(None) if bundled_studies()[name].with_suffix(".csv").exists()]
    bundled = [(cell.published, cell.standing) for plan in plans for cell in Comparison(plan).cells]
    cells = reproduced_cells(RESULTS)
    assert list(zip(cells.published, cells.standing, strict=True)) == bundled
    readme = (RESULTS.parent / "README.md").read_text(encoding="utf-8")
    for standing, rows in cells.dropna(subset="fit").groupby("standing"):
        counts = " | ".join(map(str, [len(rows), *fit_counts(rows.to_dict("records"))]))
        assert re.search(rf"^\| {standing.title()}[^|]* \| {re.escape(counts.strip())} \|", readme, re.M), counts


def test_an_edited_published_cell_is_caught_and_known_mismatches_never_count_as_agreeing(command, copy):
    copy("rb,0.16,", "rb,0.96,")
    copy("rb,-3.50,", "rb,-5.90,")
    code, out, err = command("check table2.toml --populations 40 --format json")
    cells = pd.DataFrame(json.loads(out)["cells"])
    assert code == 1 and "40 × 5,000" in err and {"study", "mean", "sd"} < set(cells)
    assert cells.query("verdict == 'disagrees'")[["scenario", "method"]].to_numpy().tolist() == [["y2-p1", "proposed"]]
    assert Counter(cells.verdict) == {"agrees": 25, "disagrees": 1, "known mismatch": 1, "erratum": 1}


def test_weights_of_one_over_p_are_caught(client, monkeypatch):
    sound = response.logistic_odds

    def wrong(*arguments):
        odds, failure = sound(*arguments)
        return 1 + odds, failure

    monkeypatch.setattr(response, "logistic_odds", wrong)
    moved = simstudy.check(TABLE2, baseline=RESULTS, client=client)
    assert not moved and set(moved.cells.query("verdict == 'moved' and measure != 're'").method) == {"proposed"}
    assert "MOVED: haziza-rao-2006/table2, y2-p1, proposed, total, rb" in " ".join(moved.table().split())
    assert not simstudy.check(TABLE2, populations=20, client=client)


def test_the_dropped_square_of_21_is_caught(client, monkeypatch):
    def as_printed(own, covariance, slope):
        return own - slope

    monkeypatch.setattr(joint_moments, "conditional_variance", as_printed)
    name = "chauvet-haziza-2011/table3"
    source = make_plan(name).study.data | {"replicates": 163, "reference_replicates": 0}
    source["published"] = source["published"] | {"cells": None, "set": {"kappa": "1.51", "B": 200}}
    source["published"]["claims"] = [claim | {"for_each": {"level": 0.9}} for claim in source["published"]["claims"]]
    verdicts = simstudy.check(source, populations=3, client=client).claims
    assert verdicts.verdict.tolist() == ["fails", "fails"]
    monkeypatch.undo()
    source |= {"reference_replicates": 2000, "replicates": 489}
    assert simstudy.check(source, populations=3, client=client).passed


def test_the_paper_as_printed_does_not_reproduce(client):
    verdicts = simstudy.check(TABLE2, set={"intercept": 20}, populations=20, client=client)
    assert not verdicts.passed and (verdicts.cells.verdict == "disagrees").sum() > 10


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("y1-p1,traditional", "y9-p1,traditional", 'cell 1: unknown scenario "y9-p1"'),
        ("y1-p1,traditional", "y1-p1,", "could be any of 2 cells"),
        (",rb,", ",coverage,", "has no coverage"),
        (",rb,", ",rbb,", 'Did you mean "rb"'),
        ("0.19,", "about 0.19,", "as it is printed"),
        ("predicted", "unmatched", "needs a reason"),
        ("scenario,", "senario,", 'unknown column "senario"'),
    ],
)
def test_a_published_cell_that_names_no_cell_is_an_error(command, copy, old, new, cause):
    copy(old, new)
    code, out, err = command("check table2.toml")
    assert (code, out) == (2, "") and cause in err and "replicates" not in err


def test_a_false_or_undefined_claim_fails_and_one_that_is_no_condition_is_refused(client):
    def check(holds, **changes):
        published = {"populations": 3, "claims": [{"text": "A claim.", "holds": holds}]}
        return simstudy.check(study(published=published, **changes), client=client)

    assert check("abs(rb) < 5") and "fails at rb = " in check("abs(rb) > 5").table()
    assert not check("not rb > 5", response={"y": {"probability": "0"}})
    for holds, cause in [("rb + 1", "not a condition"), ("1 < 2", "must use a measure")]:
        with pytest.raises(InputError, match=cause):
            check(holds)
    with pytest.raises(InputError, match="no published cells"):
        simstudy.check(study())


def test_a_baseline_must_exist_and_tolerates_rounding_but_no_moved_or_missing_cell(command, copy):
    line, path = "check table2.toml --baseline kept", Path("kept/table2.csv")
    code, _, err = command(line)
    assert code == 2 and "no baseline" in err
    assert command("check table2.toml --baseline . --record")[0] == 2
    assert command(f"{line} --record")[0] == 0
    recorded = pd.read_csv(path)
    recorded.assign(value=recorded.value * (1 + 1e-11)).to_csv(path, index=False)
    assert command(line)[0] == 0
    recorded.loc[5, "value"] -= 0.5 * recorded.mcse[5]
    recorded.drop(index=20).to_csv(path, index=False)
    code, out, _ = command(line)
    assert code == 1 and out.count("MOVED") == out.count("NEW") == 1 and "+0.50 SE" in " ".join(out.split())


def test_recording_warns_that_a_tolerance_has_no_effect(command, copy):
    code, _, err = command("check table2.toml --baseline plain --record")
    assert code == 0 and "--tolerance" not in err
    code, _, err = command("check table2.toml --baseline tolerant --record --tolerance 1")
    assert code == 0 and "--tolerance has no effect with --record" in err
    assert Path("tolerant/table2.csv").read_bytes() == Path("plain/table2.csv").read_bytes()


@pytest.mark.parametrize("flags", ["", "--baseline kept --seed 2", "--baseline kept --populations 3"])
def test_recording_needs_a_folder_and_the_studys_own_draws(command, flags):
    code, out, err = command(f"check {TABLE2} --record {flags}")
    assert (code, out) == (2, "") and err.startswith("--record: it needs --baseline DIR")
    assert not Path("kept").exists()


def test_a_mistake_under_published_names_its_study_and_key():
    with pytest.raises(InputError, match=r"^study: published\.populations: "):
        simstudy.check(study(published={"populations": 2}))


def test_reproduce_writes_the_papers_layout_with_its_footnotes(command):
    code, out, _ = command(f"reproduce {TABLE2} --populations 5 --out made")
    text = " ".join(out.split())
    assert code == 0 and "14.60 e2" in text and "Inferred, intercept" in text and "Erratum: The ratio" in text
    assert max(map(len, out.splitlines())) <= 80 and len(pd.read_csv(f"made/{TABLE2}.cells.csv")) == 28
    assert "14.60" in Path("made/report.html").read_text() and command("plot made published --out p.pdf")[0] == 0
