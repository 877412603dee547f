import pandas as pd
import pytest

from simstudy import InputError
from simstudy.files.tables import read_table

CLEAN = "id,côté,avg.ed\n007,é,1.5\n010,b,NA\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(",", ";").replace("1.5", "1,5").replace("NA", "."), "utf-8"),
        (f"My survey,,\n\n{CLEAN},,\n", "utf-8"),
        ('"","id","côté","avg.ed"\n"1", 007,é ,1.5\n"2",010,b,\n', "utf-8"),
    ],
)
def test_files_as_people_save_them_give_the_clean_result(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    table = read_table(tmp_path / "a.csv")
    assert table.fillna({"avg.ed": 0}).to_dict("list") == {"id": ["007", "010"], "côté": ["é", "b"], "avg.ed": [1.5, 0]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.encode("cp1252"), "population.encoding"),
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
        read_table(tmp_path / "a.csv")


def test_parquet_is_read_as_it_is(tmp_path):
    pd.DataFrame({"x": [1.5, 2]}).to_parquet(tmp_path / "a.parquet")
    assert read_table(tmp_path / "a.parquet").x.tolist() == [1.5, 2]
