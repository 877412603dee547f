"""Strict checks, other readings and inferred settings, on a paper that the engine prints itself."""

import json
from pathlib import Path

import pandas as pd
import pytest

import simstudy

PAPER = """
seed = 7
replicates = "$draws"
[factors]
draws = 400
slope = 0.5
[population]
size = 300
variables = { x = "exponential(mean=4)", y = "with_noise(20 + 2*x, r2=0.75)" }
[sample]
design = "srswor"
size = 100
[response.y]
mechanism = "logistic"
score = "$slope * x"
rate = 0.7
[estimands]
total = "total(y)"
[methods]
mean = { impute = "mean" }
regression = { impute = "regression", model = "y ~ x" }
[published]
cells = "paper.csv"
"""


@pytest.fixture
def paper(run):
    def write(more="", slope=0.5, change=0.0):
        Path("paper.toml").write_text(PAPER + more)
        summary = run("paper.toml", seed=1234, set={"slope": slope}).summary
        cells = summary.query("measure in ('rb', 'rrmse')")[["method", "measure", "value"]]
        cells = cells.assign(standing=["calibration", *["predicted"] * 3], value=cells.value + [0, change, 0, 0])
        cells.rename(columns={"value": "published"}).to_csv("paper.csv", index=False, float_format="%.2f")

    return write


def test_strict_sees_what_agrees_and_adds_populations_without_moving_the_verdicts(paper, command, client):
    paper("populations = 5\n")
    plain, strict = (simstudy.check("paper.toml", strict=strict, client=client) for strict in (False, True))
    assert plain and strict and set(strict.cells.fit) == {"close"}
    assert plain.cells[["mean", "sd", "tolerance"]].equals(strict.cells[["mean", "sd", "tolerance"]])
    assert "--populations 12 would narrow it" in " ".join(plain.table().split()) and "12 populations" in strict.table()
    paper("populations = 5\n", change=0.7)
    assert command("check paper.toml")[0] == 0
    code, out, _ = command("check paper.toml --strict --format json")
    cells = pd.DataFrame(json.loads(out)["cells"])
    assert code == 1 and set(cells.verdict) == {"agrees"} and (cells.fit != "close").tolist() == [0, 1, 0, 0]
    assert cells.resolution[1] == 0 and cells.published[1] > cells.close_to[1]
    assert command("check paper.toml --strict --baseline kept")[0] == 2


def test_a_reading_changes_the_study_or_exchanges_cells_and_states_its_cost(paper, command):
    readings = """populations = 12
[published.readings]
flat = { text = "No slope.", choices = 1, tried = 3, study.response.y.score = "0" }
steep = { text = "More slope.", choices = 1, set.slope = 0.5 }
swapped = { text = "Rows swapped.", choices = 1, exchange = [[{ method = "mean" }, { method = "regression" }]] }
"""
    paper(readings, slope=0)
    code, out, _ = command("check paper.toml")
    assert code == 1 and "--reading flat (1 free choice, the best of 3 tried)" in " ".join(out.split())
    assert command("check paper.toml --reading flat --strict")[0] == 0
    code, out, _ = command("reproduce paper.toml --reading all --out made --format json")
    printed = pd.DataFrame(json.loads(out)["cells"]).groupby("reading").published.apply(list)
    assert printed["swapped"] == printed["steep"][2:] + printed["steep"][:2]
    assert "(paper.swapped.md)" in Path("made/index.md").read_text() and Path("made/paper.swapped.md").exists()
    assert 'Did you mean "flat"' in command("check paper.toml --reading flit")[2]


@pytest.mark.parametrize(
    ("reading", "cause"),
    [
        ("study.seed = 3", "cannot change this"),
        ('exchange = [[{ method = "mean" }, { method = "other" }]]', "do not name cells that pair off"),
        ("set.draws = 3", "a reading cannot change"),
        ("set.slop = 1", 'unknown factor "slop"'),
    ],
)
def test_a_mistake_in_a_reading_is_found_without_a_run(paper, command, reading, cause):
    paper()
    Path("paper.toml").write_text(f'{PAPER}[published.readings.other]\ntext = ""\nchoices = 1\n{reading}\n')
    code, _, err = command("validate paper.toml")
    assert code == 2 and cause in err


def test_infer_finds_the_slope_from_the_calibration_cell_alone(paper, command):
    def infer(limits):
        code, out, _ = command(f"infer paper.toml --vary slope={limits} --format json")
        return code, json.loads(out)

    paper(slope=0.13)
    code, found = infer("0:1")
    fitting = [trial["setting"]["slope"] for trial in found["tried"] if trial["fits"]]
    assert code == 0 and found["choices"] == 1 and 0.05 < min(fitting) < 0.13 < max(fitting) < 0.5
    seen = simstudy.check("paper.toml", set=found["best"], populations=36).cells["mean"]
    searched = simstudy.check("paper.toml", set=found["best"], populations=16).cells["mean"]
    assert [cell["mean"] for cell in found["cells"]] == pytest.approx((36 * seen - 16 * searched) / 20)
    paper(slope=0.13, change=3)
    code, misprinted = infer("0:1")
    assert code == 1 and misprinted["tried"] == found["tried"]
    code, nowhere = infer("-1,-2")
    assert code == 1 and nowhere["best"] is None and not nowhere["cells"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--vary slope=2:1", "LOW below HIGH"),
        ("--vary slope=1", "LOW below HIGH"),
        ("--vary seed=1:9", 'unknown factor "seed"'),
        ("--vary luck=1,2", "never searched"),
        ("--vary slope=0:1 --set slope=1", "also given to --set"),
    ],
)
def test_infer_refuses_a_bad_range_and_the_seed(paper, command, flags, cause):
    paper()
    Path("paper.toml").write_text(
        PAPER.replace("seed = 7", 'seed = "$luck"').replace("[factors]", "[factors]\nluck = 7")
    )
    code, _, err = command(f"infer paper.toml {flags}")
    assert code == 2 and cause in err


def test_a_study_with_claims_alone_shows_its_estimates(command):
    Path("paper.toml").write_text(
        PAPER.replace('cells = "paper.csv"', 'claims = [{ text = "", holds = "rb(method=\'mean\') > 1" }]')
    )
    code, out, _ = command("check paper.toml --populations 3")
    assert code == 0 and out.index("RRMSE") < out.index("Claims")
