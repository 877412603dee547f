import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal
from support import read_whole

from simstudy import InputError

CLEAN = pd.DataFrame(
    {"id": ["007", "010", "011"], "region": ["é", None, "b"], "y": [1.234, np.nan, 2e-9], "k": [1, 2, 3]}
)


def same(found, expected=CLEAN):
    assert_frame_equal(*(own.astype(object).where(own.notna(), None) for own in (found, expected)), check_exact=False)


@pytest.mark.parametrize(("suffix", "writer"), [("dta", "write_dta"), ("sav", "write_sav"), ("xpt", "write_xport")])
def test_stata_spss_and_sas_files_give_the_clean_result(tmp_path, suffix, writer):
    getattr(pyreadstat, writer)(CLEAN, str(tmp_path / f"a.{suffix}"))
    same(read_whole(tmp_path / f"a.{suffix}"))


def test_declared_missing_values_are_gaps_and_fully_labelled_codes_are_categories(tmp_path):
    labels = {"g": {1: "north", 2: "south"}, "y": {99: "refused", 1: "one"}}
    table = pd.DataFrame({"g": [1, 2, 1], "y": [1, 99, 7]})
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), variable_value_labels=labels, missing_ranges={"y": [99]})
    same(read_whole(tmp_path / "a.sav"), pd.DataFrame({"g": ["north", "south", "north"], "y": [1, np.nan, 7]}))
    assert read_whole(tmp_path / "a.sav", value_labels=False).g.tolist() == [1, 2, 1]


def test_a_workbook_with_a_title_gives_the_clean_result_and_a_second_sheet_must_be_settled(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1, na_rep="NA")
        book.sheets["data"]["B1"] = "My survey"
        CLEAN.head(1).to_excel(book, sheet_name="notes")
    same(read_whole(tmp_path / "a.xlsx", sheet="data"))
    with pytest.raises(InputError, match='population.sheet = "data"'):
        read_whole(tmp_path / "a.xlsx")


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "sas7bdat", "dta", "sav", "xpt"])
def test_a_damaged_file_is_an_input_error(tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_bytes(b"not what it seems")
    with pytest.raises(InputError, match="cannot read this"):
        read_whole(tmp_path / f"a.{suffix}")
