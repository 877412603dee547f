from decimal import Decimal

import pandas as pd
import pytest
from support import read_whole

from simstudy import InputError

CLEAN = "id,côté,avg.ed\n007,é,1.5\n010,b,NA\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN, "cp1252"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(",", ";").replace("1.5", "1,5").replace("NA", "."), "utf-8"),
        (f"My survey,,\n\n{CLEAN},,\n", "utf-8"),
        ('"","id","côté","avg.ed"\n"1", 007,é ,1.5\n"2",010,b,\n', "utf-8"),
    ],
)
def test_files_as_people_save_them_give_the_clean_result(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    table = read_whole(tmp_path / "a.csv")
    assert table.fillna({"avg.ed": 0}).to_dict("list") == {"id": ["007", "010"], "côté": ["é", "b"], "avg.ed": [1.5, 0]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.encode("cp1252") + "011,é,2\n".encode(), "population.encoding"),
        (b"a;b\n1.234;2\n", "read two ways"),
        (b"a,b\n1,2\n3\n4,5\n", "line 3 has 1 fields"),
        (b"a,a\n1,2\n", "2 columns are called"),
        (b"a,b\n", "no rows"),
        (b"a,b\nx,1\nTotal,1\n", "looks like a total"),
        (b"a,,b,\nc,d,e,f\n1,2,3,4\n", "column 2 has no name"),
    ],
)
def test_an_ambiguous_file_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_whole(tmp_path / "a.csv")


def test_parquet_is_read_as_it_is(tmp_path):
    pd.DataFrame({"x": [1.5, 2]}).to_parquet(tmp_path / "a.parquet")
    assert read_whole(tmp_path / "a.parquet").x.tolist() == [1.5, 2]


def read(tmp_path, text, **options):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return read_whole(tmp_path / "a.csv", **options).to_dict("list")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x;y\n1,234;0,5\n", {}, [1.234]),
        ("x;y\n1.234;0,5\n", {"decimal": ","}, [1234]),
        ("x;y\n1\u00a0234,5;a\n", {}, [1234.5]),
        ('x,y\n"1,234.5",a\n', {}, [1234.5]),
        ("x,y\n1.234,a\n", {}, [1.234]),
        ("x\n\u22121e+2\n+3\n１２．５\n.5\n5.\n", {}, [-100, 3, 12.5, 0.5, 5]),
        ("x\n1,5\n", {"separator": ";"}, [1.5]),
        ("x\n0.30000000000000004\n", {}, [0.1 + 0.2]),
        ("x\n12345678901234567\n", {}, ["12345678901234567"]),
        ("x\ne\u0301\n", {}, ["é"]),
    ],
)
def test_a_value_with_one_reading_gets_it(tmp_path, text, options, expected):
    assert read(tmp_path, text, **options)["x"] == expected


@pytest.mark.parametrize(
    "text",
    ["Survey, 2024\nx,y,z\n1,2,3\n4,5,6\n", '"x","y","z"\n"a",1,2,3\n"b",4,5,6\n', "x,y,z\n1,2,3,\n4,5,6,\n"],
)
def test_a_short_first_line_does_not_shift_the_columns(tmp_path, text):
    assert read(tmp_path, text) == {"x": [1, 4], "y": [2, 5], "z": [3, 6]}


def test_quoted_text_keeps_its_separators_and_line_breaks(tmp_path):
    assert read(tmp_path, 'x,y\n1, "a,\n""b""" \n2,5" nail\n')["y"] == ['a,\n"b"', '5" nail']


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('x,y\n1,"a\n2,b\n3,c\n', "line 2 opens a quote"),
        ('x,y\n1,"a\n2,"b"\n', "line 2 opens a quote"),
        ('x,y\n1,"a', "line 2 opens a quote"),
        ("id,x\n1,1,5\n2,2,5\n", "line 2 has 3 fields"),
        ("x\n1,5\n2,5\n", "population.separator"),
        ("1,2\n3,4\n", "not column names"),
        ("x\ty\n1.234\t0,5\n", "read two ways"),
        ("x;y\n1.5;a\n2,5;b\n", "marks disagree"),
        ("x,y\nkg,cm\n1,2\n3,4\n", "line 2 looks like units"),
        ("x,y\n1,2\nx,y\n3,4\n", "line 3 repeats the header"),
        pytest.param("x,y\n" + "1,2\n\n" * 1000 + "3\n", "line 2002 has 1", id="far down"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_parquet_keeps_a_named_index_and_gives_decimals_as_numbers(tmp_path):
    pd.DataFrame({"id": ["07"], "x": [Decimal("1.5")]}).set_index("id").to_parquet(tmp_path / "a.parquet")
    table = read_whole(tmp_path / "a.parquet")
    assert table.to_dict("list") == {"id": ["07"], "x": [1.5]} and table.x.dtype == float


def test_corrupt_parquet_is_an_input_error(tmp_path):
    (tmp_path / "a.parquet").write_bytes(b"PAR1 cut short")
    with pytest.raises(InputError, match="as Parquet"):
        read_whole(tmp_path / "a.parquet")
