import io
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from simstudy.files.datasets import read_dataset
from simstudy.study.bundled import bundled_studies

ROOT = Path(__file__).parents[2]


def test_a_runs_table_is_printed_again_from_its_folder(command):
    code, out, _ = command("run haziza-rao-2006/table2 --replicates 50 --set n=80,120 --out mine")
    assert code == 0 and "\n120 " in out and command("table mine")[:2] == (0, out)
    assert command("table mine --format csv")[1] == Path("mine/summary.csv").read_text()


def test_every_bundled_study_is_listed_and_valid(command):
    for name in bundled_studies():
        assert name in command("list")[1]
        assert name == "examples/mice" or "is valid" in command(f"validate {name}")[1]  # R's tests have that one.


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run broken.toml", "broken.toml: not valid TOML"),
        ("run haziza-rao-2006/tabel2", 'Did you mean "haziza-rao-2006/table2"'),
        ("run haziza-rao-2006/table2 --set rate=65", "response.y.rate"),
        ("run haziza-rao-2006/table2 --set rat=0.5", 'Did you mean "rate"'),
        ("run haziza-rao-2006/table2 --replicates 0", "replicates"),
        ("table .", "not a stored run"),
        ("apply haziza-rao-2006/table5 zero.csv --weights w", "missing or negative in 2 rows, first in row 2"),
    ],
)
def test_bad_input_exits_2_with_the_cause(command, line, cause):
    Path("broken.toml").write_text("seed = \n")
    Path("zero.csv").write_text("y,z,w\n1,1,3\n2,1,-1\n3,1,\n")
    code, out, err = command(line)
    assert (code, out) == (2, "") and cause in err and not Path("runs").exists()


def test_list_loads_no_heavy_package():
    arguments = [sys.executable, "-X", "importtime", "-m", "simstudy", "list"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True, cwd=ROOT)
    assert not re.search(r"\b(pandas|numba|distributed|pyarrow)\b", done.stderr)


# R survey 4.1 on its api samples: the total, mean, ratio and domain mean, and the mean's jackknife.
R_SURVEY = {
    "apistrat --strata stype --fpc fpc": [
        (4102207.89961815, 58278.9789376328),
        (662.287363159321, 9.40894080278458),
        (1.05226054621825, 0.00364392223084347),
        (678.422405614438, 11.8566309874443),
        (662.287363159321, 9.40894080278461),
    ],
    "apiclus1 --clusters dnum --fpc fpc": [
        (3989985.46570206, 898363.644440272),
        (644.169398907104, 23.542240693781),
        (1.0612728107529, 0.00623083121660941),
        (651.815384615385, 21.1321733463075),
        (644.169398907104, 26.3348576684592),
    ],
    "apiclus2 --clusters dnum,snum --fpc fpc1,fpc2": [
        (3440375.75, 926665.58609027),
        (670.811808118081, 30.0990273768366),
        (1.03996357066935, 0.00462053412338679),
        (730.298731257209, 28.54604876317),
    ],
}


@pytest.mark.parametrize("design", R_SURVEY)
def test_apply_matches_r_survey(command, design):
    name, flags = design.split(maxsplit=1)
    data = ROOT.parent / f"shared/data/{name}.csv"
    if not data.exists():
        pytest.skip("R survey's api samples are not beside the checkout")
    Path("s.toml").write_text("""
        [estimands]
        total = "total(api00)"
        mean = "mean(api00)"
        ratio = "ratio(api00, api99)"
        domain = "mean(api00, where=awards == 'Yes')"
        [methods.full]
        impute = "full"
        variance = ["linearised", "jackknife"]
    """)
    Path("data.csv").write_bytes(data.read_bytes())
    rows = pd.read_csv(io.StringIO(command(f"apply s.toml data.csv --weights pw {flags} --format csv")[1]))
    for row, expected in zip([0, 2, 4, 6, 3], R_SURVEY[design], strict=False):
        assert (rows.estimate[row], rows.variance[row] ** 0.5) == pytest.approx(expected, rel=1e-8)


def test_apply_writes_the_completed_file_with_flags_and_spares_its_input(command):
    data = read_dataset("carData/SLID").head(400).assign(w=50)
    data.to_csv("slid.csv", index=False)
    method = 'impute = "regression"\nmodel = "wages ~ age + sex"\nvariance = { estimator = "naive", interval = "t" }'
    Path("s.toml").write_text(f'[estimands]\nm = "quantile(wages, 0.5)"\n[methods.m]\n{method}')
    code, out, _ = command("apply s.toml slid.csv --weights w --completed done.csv --format csv")
    done, row = pd.read_csv("done.csv"), pd.read_csv(io.StringIO(out)).iloc[0]
    assert code == 0 and done.wages_imputed.tolist() == data.wages.isna().tolist()
    assert done.wages[data.wages.notna()].tolist() == data.wages.dropna().tolist()
    assert row.estimate == done.wages.sort_values().iloc[199]
    assert (row.upper - row.estimate) / row.variance**0.5 == pytest.approx(1.965927, abs=1e-6)
    assert command("apply s.toml slid.csv --completed slid.csv")[0] == 2
