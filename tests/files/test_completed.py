import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal
from support import read_whole

MEAN = '[estimands]\ne = "mean(y)"\n[methods.m]\nimpute = "mean"\n'
TEXT = 'id,y,nace,note,when\n007,1.50,10.10,NA,01/02/2024\n008,NA,10.1,"a, b",\n009,2.5,47.20,n/a,1e3\n'


@pytest.fixture
def complete(command):
    def call(source, target, study=MEAN, flags=""):
        Path("s.toml").write_text(study)
        code, _, messages = command(f"apply s.toml {source} --completed {target} {flags}")
        assert code == 0, messages
        return messages

    return call


def test_every_cell_that_was_not_imputed_is_written_as_it_was(complete):
    Path("a.csv").write_text(TEXT)
    messages = complete("a.csv", "b.csv")
    flags = [",y_imputed", ",0", ",1", ",0"]
    assert Path("b.csv").read_text().splitlines() == list(
        map(str.__add__, TEXT.replace("8,NA", "8,2").splitlines(), flags)
    )
    assert "Read 3 rows" in messages and 'y: 1 gap (1 "NA")' in messages and "m imputed 1 value of y" in messages


@pytest.mark.parametrize("suffix", ["tsv", "parquet", "xlsx", "sav", "zsav", "dta", "xpt"])
def test_the_extension_names_the_format(complete, suffix):
    Path("a.csv").write_text(TEXT)
    complete("a.csv", f"b.{suffix}")
    start = {"tsv": b"id\t", "parquet": b"PAR1", "xlsx": b"PK", "dta": b"<stata", "xpt": b"HEADER"}.get(suffix, b"$FL")
    assert Path(f"b.{suffix}").read_bytes().startswith(start)
    found = read_whole(Path(f"b.{suffix}"), missing={"*": []})
    assert found.y.tolist() == [1.5, 2, 2.5] and found.y_imputed.tolist() == [0, 1, 0]
    assert found.id.tolist() == ["007", "008", "009"] and found.note.tolist() == ["NA", "a, b", "n/a"]
    assert suffix in ("tsv", "xlsx") or found.nace.tolist() == ["10.10", "10.1", "47.20"]


def test_decimal_commas_become_points_with_their_digits(complete):
    Path("a.csv").write_text("y;price;town\n1,5;1.200,50;Liège\n;3,10;Gent\n", encoding="cp1252")
    complete("a.csv", "b.csv")
    assert Path("b.csv").read_text("utf-8") == "y,price,town,y_imputed\n1.5,1200.50,Liège,0\n1.5,3.10,Gent,1\n"


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_a_statistical_file_keeps_its_codes_labels_dates_and_declared_missing_values(complete, suffix):
    refused = 9 if suffix == "sav" else "a"
    frame = pd.DataFrame({"y": [1, refused, 1, 1], "k": [2, 1, refused, 1], "day": [datetime.date(2021, 3, 4)] * 4})
    labels = {name: {1: "one", 2: "two", refused: "refused"} for name in "yk"}
    declared = {"missing_ranges" if suffix == "sav" else "missing_user_values": {name: [refused] for name in "yk"}}
    write, read = (getattr(pyreadstat, f"{verb}_{suffix}") for verb in ("write", "read"))
    write(frame, f"a.{suffix}", variable_value_labels=labels, column_labels={"k": "Kind"}, **declared)
    study = '[estimands]\ne = "mean(y == \'one\')"\n[methods.m]\nimpute = "hot_deck"\n'
    assert 'y: 1 gap (1 "refused")' in complete(f"a.{suffix}", f"b.{suffix}", study)
    (before, old), (after, new) = (read(f"{stem}.{suffix}", user_missing=True) for stem in "ab")
    assert after.y.tolist() == [1] * 4 and new.column_names_to_labels["k"] == "Kind"
    assert_frame_equal(after[["k", "day"]], before[["k", "day"]])
    assert (new.variable_value_labels, new.missing_ranges) == (old.variable_value_labels, old.missing_ranges)


def test_parquet_keeps_its_types_and_its_index(complete):
    columns = {"y": pd.array([1, None, 2], "Int8"), "id": pd.array([2**62, None, 2**62 + 1], "Int64")}
    columns |= {"g": pd.Categorical(["b", "a", "b"], ["b", "a"]), "t": pd.date_range("2020", periods=3, tz="UTC")}
    frame = pd.DataFrame(columns, pd.Index(["p", "q", "r"], name="key"))
    frame.to_parquet("a.parquet")
    complete("a.parquet", "b.parquet")
    assert_frame_equal(pd.read_parquet("b.parquet"), frame.assign(y=[1, 1.5, 2], y_imputed=[0, 1, 0]))


def test_a_workbook_keeps_its_types_and_its_text_stays_text(complete):
    rows = [("y", "day", "code"), (1, datetime.datetime(2021, 3, 4), "12"), (None, None, "=SUM(A1)"), (3, None, True)]
    book = openpyxl.Workbook()
    for row in [("A title",), *rows]:
        book.active.append(row)
    book.active["C4"].data_type = "s"
    book.save("a.xlsx")
    complete("a.xlsx", "b.xlsx")
    sheet = openpyxl.load_workbook("b.xlsx").active
    assert [row[:3] for row in sheet.values] == [*rows[:2], (2, *rows[2][1:]), rows[3]] and sheet["C3"].data_type == "s"
    assert "apostrophe" in complete("a.xlsx", "b.csv") and "'=SUM(A1)" in Path("b.csv").read_text()


def test_adjusted_weights_give_the_estimates(complete, command):
    rng = np.random.default_rng(1)
    x = rng.normal(size=80)
    items = {name: np.where(rng.random(80) < 0.7, x + rng.normal(size=80), np.nan) for name in "yz"}
    pd.DataFrame(items | {"x": x, "w": rng.uniform(1, 9, 80)}).to_csv("a.csv", index=False)
    study = '[estimands]\ny = "total(y)"\nz = "total(z)"\n'
    study += '[methods.ipw]\nimpute = "propensity_weighting"\nresponse_model = "~ x"'
    complete("a.csv", "b.csv", study, "--weights w")
    done = pd.read_csv("b.csv")
    printed = [line.split(",")[5] for line in command("apply s.toml a.csv --weights w --format csv")[1].split()[1:]]
    np.testing.assert_allclose(
        [(done[f"ipw_weight_{name}"] * done[name]).sum() for name in "yz"], list(map(float, printed))
    )


@pytest.mark.parametrize("target", ["b.sas7bdat", "b.rds", "nowhere/b.csv", "a.csv", "b.dta"])
def test_a_file_that_cannot_be_written_is_refused_and_nothing_is_lost(command, target):
    Path("s.toml").write_text(MEAN)
    Path("a.csv").write_text("y,no name for Stata\n1,2\n,3\n")
    Path("b.dta").write_text("earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert command(f"apply s.toml a.csv --completed {target}")[0] == 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_whole_numbers_and_booleans_of_parquet_are_written_as_such(complete):
    pd.DataFrame({"y": [1.5, None], "id": [7, 8], "asked": [True, False]}).to_parquet("a.parquet")
    complete("a.parquet", "b.csv")
    assert Path("b.csv").read_text().splitlines()[1:] == ["1.5,7,True,0", "1.5,8,False,1"]


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_the_levels_of_by_share_a_column_of_weights_with_a_legal_name(complete, suffix):
    data = {"y": [1, None, 3, 4, 5, 6], "z": [1, 2, 3, None, None, 6], "sex": list("fmfmfm"), "w": 2.0}
    pd.DataFrame(data).to_csv("a.csv", index=False)
    long = "total of z, in thousands of euros"
    study = f'[estimands]\na = "total(y, by=sex)"\n"{long}" = "total(z)"\n"{long}!" = "mean(z)"\n'
    complete("a.csv", f"b.{suffix}", study + '[methods.m]\nimpute = "calibration"\nmodel = "~ 1"', "--weights w")
    done, _ = getattr(pyreadstat, f"read_{suffix.replace('xpt', 'xport')}")(f"b.{suffix}")
    weights = done.filter(like="m_weight")
    assert weights.columns[0] == "m_weight_a" and weights.iloc[0].tolist() == pytest.approx([2.4, 3, 3])
