"""A file keeps its meaning, or the user is told which setting settles it."""

import datetime
import re
import shlex
import zipfile
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt
from support import read_whole, same, study

import simstudy
from simstudy import InputError

Y = [1.0, 3, np.nan, 10, np.nan, 20, 7, np.nan]
GROUPS = [0, 0, 0, 1, 1, 1, 2, 2]
BY_GROUPS = (1 + 3 + 2 + 10 + 15 + 20 + 7 + 7) / 8


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def estimates(path, *estimands, method=None, **options):
    given = {"estimands": dict(enumerate(estimands)), "methods": {"m": method or {"impute": "none"}}}
    return simstudy.apply(given, path, **options).estimates.estimate.tolist()


def by_class(path, **options):
    return estimates(path, "mean(y)", method={"impute": "mean", "classes": "g"}, **options)[0]


def by_formula(path, terms="g", **options):
    return estimates(path, "mean(y)", method={"impute": "regression", "model": f"y ~ {terms}"}, **options)[0]


def csv(text, encoding="utf-8"):
    Path("a.csv").write_text(text, encoding=encoding)
    return "a.csv"


def with_codes(codes):
    return csv(pd.DataFrame({"g": [codes[k] for k in GROUPS], "y": Y}).to_csv(index=False))


@pytest.mark.parametrize(
    "codes",
    [["10.1", "10.10", "10.100"], ["1E2", "10E1", "100"], ["7", "07", "007"], [f"{10**19 + k}" for k in range(3)]],
)
def test_codes_that_are_one_number_stay_apart(codes):
    assert by_class(with_codes(codes)) == by_formula("a.csv", "C(g)") == pytest.approx(BY_GROUPS)
    assert estimates("a.csv", f"total(g == '{codes[0]}')") == [3]


def test_a_whole_number_written_with_a_decimal_is_the_same_code():
    assert by_class(csv("g,y\n1,4\n1.0,\n2,10\n")) == 6


@pytest.mark.parametrize(("kind", "first"), [(pa.int64(), 2**60), (pa.uint64(), 2**63), (pa.decimal128(30), 10**25)])
def test_long_identifiers_in_parquet_stay_apart_even_beside_a_gap(kind, first):
    codes = [Decimal(first + k) if pa.types.is_decimal(kind) else first + k for k in GROUPS]
    pq.write_table(pa.table({"g": pa.array([*codes, None], kind), "y": [*Y, 1], "w": [1] * 8 + [0]}), "a.parquet")
    assert by_class("a.parquet", weights="w") == pytest.approx(BY_GROUPS)


def test_identifiers_that_were_rounded_before_they_were_stored_are_named(caplog):
    by_class(with_codes(["1.23457E+11", "1.23458E+11", "1.2346E+11"]))
    pyreadstat.write_sav(pd.DataFrame({"g": 1e17 * np.array(GROUPS), "y": Y}), "a.sav")
    by_class("a.sav")
    assert caplog.text.count("may have been merged") == 2


def test_numbers_padded_with_zeros_are_numbers_where_the_study_computes_with_them(caplog):
    path = csv("w,y,g\n002,0010,01\n006,0030,02\n001,,02\n")
    assert estimates(path, "mean(y)", "total(g == 1)", "total(g == '02')", weights="w") == [25, 2, 7]
    by_formula(path)
    assert "For a slope, write I(1*g)" in caplog.text


@pytest.mark.parametrize(("false", "true"), [("FALSE", "TRUE"), ("False", "True"), ("F", "T")])
def test_true_and_false_are_one_and_zero_and_can_still_be_quoted(false, true):
    path = csv(f"a,y\n{true},1\n{false},2\n{true},6\n")
    forms = ["total(a)", "total(a == TRUE)", "total(a == 1)", f"total(a == '{true}')", "total(y, where=not a)"]
    assert estimates(path, *forms) == [2] * 5 == [estimates(path, form)[0] for form in forms]


def labelled(suffix, labels, codes=GROUPS, **options):
    frame = pd.DataFrame({"g": codes, "y": Y})
    getattr(pyreadstat, f"write_{suffix}")(frame, f"a.{suffix}", variable_value_labels={"g": labels}, **options)
    return f"a.{suffix}"


@pytest.mark.parametrize("suffix", ["sav", "dta"])
class TestValueLabels:
    def test_codes_that_share_a_label_are_categories_of_their_own(self, suffix, caplog):
        path = labelled(suffix, {0: "Other", 1: "North", 2: "Other"})
        assert by_formula(path) == pytest.approx(BY_GROUPS) and "share a label" in caplog.text
        assert estimates(path, "total(g == 'Other')", "total(g == 2)") == [5, 2]

    def test_a_category_is_compared_by_its_labels_or_its_codes(self, suffix):
        path = labelled(suffix, {0: "low", 1: "mid", 2: "high", 3: "top"})
        assert estimates(path, "total(g == 'mid')", "total(g >= 1)", "total(g in [0, 2])", "total(g == 3)") == [
            3,
            5,
            5,
            0,
        ]
        with pytest.raises(InputError, match="value_labels=False"):
            estimates(path, "mean(g)")
        assert estimates(path, "total(g)", value_labels=False) == [7]

    def test_a_labelled_item_of_zeros_and_ones_is_a_number(self, suffix):
        path = labelled(suffix, {0: "yes", 1: "no"}, [0, 1, 1, 1, 0, 1, 1, 1])
        assert estimates(path, "mean(g)", "mean(g == 'yes')", method={"impute": "mean"}) == [0.75, 0.25]

    def test_partial_labels_are_named_and_the_hint_works(self, suffix, caplog):
        path = labelled(suffix, {1: "once", 99: "Refused"}, [1, 2, 3, 99, 4, 99, 5, 3])
        assert estimates(path, "mean(g)") == [27]
        assert "99 = Refused" in caplog.text and 'missing={"g": ["99"]}' in caplog.text
        assert (
            estimates(path, "mean(g)", missing={"g": ["99"]}) == estimates(path, "mean(g)", missing=["Refused"]) == [3]
        )


def test_a_declared_missing_value_is_an_answer_if_the_columns_markers_leave_it_out():
    path = labelled("sav", {0: "no", 1: "yes", 2: "not applicable"}, missing_ranges={"g": [2]})
    assert estimates(path, "mean(g == 'yes')") == [0.5]
    with pytest.raises(InputError, match=re.escape('missing={"g": []}')):
        estimates(path, "mean(g == 'not applicable')")
    assert estimates(path, "mean(g == 'not applicable')", missing={"g": []}) == [0.25]


def test_a_sas_catalogue_beside_the_file_gives_the_labels_and_its_absence_is_named(monkeypatch, caplog):
    pyreadstat.write_xport(
        pd.DataFrame({"g": GROUPS, "y": Y}), "a.xpt", variable_format={"g": "REGION8.", "y": "BEST12."}
    )
    assert by_formula("a.xpt") != pytest.approx(BY_GROUPS)
    assert "the format REGION" in caplog.text and "BEST" not in caplog.text
    # No free library writes a catalogue.
    labels = SimpleNamespace(value_labels={"REGION.": {0.0: "north", 1.0: "south", 2.0: "east"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path: (None, labels))
    Path("formats.sas7bcat").touch()
    assert by_formula("a.xpt") == pytest.approx(BY_GROUPS) and estimates("a.xpt", "total(g == 'east')") == [2]


@pytest.mark.parametrize(
    ("format", "stored"),
    [("DATE11", [1e10, 2e10, 9e15]), ("TIME8", [3600, 90_000, 176_400]), ("DATETIME20", [-1e12, 0, 1e10])],
)
def test_dates_beyond_the_calendar_and_times_beyond_the_clock_stay_apart(format, stored):
    pyreadstat.write_sav(pd.DataFrame({"g": np.take(stored, GROUPS), "y": Y}), "a.sav", variable_format={"g": format})
    assert by_class("a.sav") == pytest.approx(BY_GROUPS)


def test_ordinary_dates_are_text_and_distant_ones_in_parquet_are_too():
    days = [datetime.date(2020, 1, 1 + k) for k in GROUPS]
    pyreadstat.write_dta(pd.DataFrame({"g": days, "y": Y}), "a.dta")
    assert estimates("a.dta", "total(g >= '2020-01-02')") == [5]
    pq.write_table(pa.table({"g": pa.array([3_000_000 + k for k in GROUPS], pa.date32()), "y": Y}), "a.parquet")
    assert by_class("a.parquet") == pytest.approx(BY_GROUPS)


def workbook_with(suffix, cell):
    rows = [["y", "unused"], [4, cell], [cell, 1], [8, 1]]
    if suffix == "xlsx":
        book = openpyxl.Workbook()
        for row in [[], *rows]:
            book.active.append([None, *row])
        book.save("a.xlsx")
    elif suffix == "xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("data")
        for (r, c), value in np.ndenumerate(np.array(rows, object)):
            sheet.row(r).set_cell_error(c, cell) if value == cell else sheet.write(r, c, value)
        book.save("a.xls")
    elif suffix == "ods":
        kinds = {int: 'office:value-type="float" office:value="{}"', str: 'office:value-type="string"'}
        error = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
        cells = [
            "".join(
                f"<table:table-cell {error if v == cell else kinds[type(v)].format(v)}>"
                f"<text:p>{v}</text:p></table:table-cell>"
                for v in row
            )
            for row in rows
        ]
        spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
        table = "".join(f"<table:table-row>{row}</table:table-row>" for row in cells)
        with zipfile.ZipFile("a.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            archive.writestr("content.xml", f'<d {spaces}><table:table table:name="s">{table}</table:table></d>')
    else:
        csv("\n".join(",".join(map(str, row)) for row in rows))
    return f"a.{suffix}"


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods", "csv"])
def test_a_spreadsheets_error_cell_is_no_gap_unless_it_is_named(suffix):
    with pytest.raises(InputError, match="the spreadsheet error #DIV/0!, first in row 2"):
        estimates(path := workbook_with(suffix, "#DIV/0!"), "mean(y)")
    assert estimates(path, "mean(y)", missing=["#DIV/0!"]) == [6]


def test_a_formula_that_was_never_calculated_is_no_gap():
    with pytest.raises(InputError, match="recalculate"):
        estimates(workbook_with("xlsx", "=1+1"), "mean(y)")


def test_a_marker_that_is_an_answer_is_named_and_the_hint_works(command):
    csv("answer,region,y\nyes,NA,1\nN/A,EU,NA\nno,NA,3\n,EU,-9.0\n")
    shares = '[estimands]\na = "mean(answer == \'N/A\')"\ny = "mean(y)"\n[methods.m]\nimpute = "none"\n'
    Path("s.toml").write_text(shares)
    code, _, messages = command("apply s.toml a.csv")
    assert code == 2 and "it is read as a gap" in messages
    flags = shlex.join(shlex.split(re.search(r"--missing '.*'", messages)[0]))
    _, out, messages = command(f"apply s.toml a.csv {flags}")
    assert "0.3333333" in out and "-9, far from" in messages and "--missing 'y=NA,-9'" in messages
    _, out, messages = command("apply s.toml a.csv --missing NA,-9")
    assert re.search(r"m +y +2 ", out) and 'y: 2 gaps (1 "NA", 1 "-9")' in messages
    estimates("a.csv", "mean(y, where=region == 'EU')", missing={"region": []})


def test_a_population_takes_its_markers_and_names_what_it_would_drop(run, caplog):
    csv("g,y\n" + "NA,1\nEU,3\nEU,-1\n" * 5)
    given = study(sample={"design": "census"}, response={}, replicates=2, estimands={"e": "mean(y)"})
    given["methods"] = {"m": {"impute": "mean", "classes": "g"}}
    population = {"file": "a.csv", "drop_incomplete": ["g", "y"]}
    assert run(given | {"population": population}).replicates.truth[0] == 1
    assert 'If it is an answer, set population.missing = { "g" = [] }' in caplog.text
    assert run(given | {"population": population | {"missing": [-1]}}).replicates.truth[0] == 2


def test_levels_that_differ_in_case_or_spacing_and_a_quoted_level_that_none_has_are_named(run, caplog):
    assert estimates(csv("g\nNew York\nnew  york\nOhio\n"), "total(g in ['Ohio', 'Utah', 'OHIO'])") == [1]
    assert '"New York" and "new  york"' in caplog.text
    assert 'No unit has g == "Utah"' in caplog.text and 'Did you mean "Ohio"' in caplog.text
    run(study(replicates=2, estimands={"e": "mean(g == 'A')"}))
    assert 'No unit has g == "A"' in caplog.text


@pytest.mark.parametrize(
    ("encoding", "level"),
    [("cp1252", "Québec"), ("cp1250", "Łódź"), ("cp1251", "Москва"), ("cp932", "東京"), ("mac_roman", "Zürich")],
)
def test_a_code_page_is_guessed_with_a_note_and_finds_the_level_that_is_quoted(encoding, level, caplog):
    path = csv(f"g,y\n{level},1\nOslo,2\n{level},4\n", encoding)
    assert estimates(path, "total(y)") == [7] and "It is not Unicode" in caplog.text
    assert estimates(path, f"total(y, where=g == '{level}')") == [5]


def test_a_guess_that_could_change_a_number_is_refused():
    with pytest.raises(InputError, match="name the encoding"):
        estimates(csv("g\nQuébec\nOslo\n", "cp1252"), "total(g == 'Montréal')")


@pytest.mark.parametrize(
    "name", ["latin-1", "latin_1", "ISO-8859-1", "L1", "windows1252", "Windows-1252", "wlatin1", "ansi"]
)
def test_an_encodings_name_means_the_same_for_every_format(name):
    pyreadstat.write_xport(pd.DataFrame({"g": ["Qu?bec"]}), "a.xpt")
    Path("a.xpt").write_bytes(Path("a.xpt").read_bytes().replace(b"Qu?bec", "Québec".encode("cp1252")))
    for path in ("a.xpt", csv("g\nQuébec\n", "cp1252")):
        assert read_whole(Path(path), encoding=name).g.tolist() == ["Québec"]


def test_a_header_in_another_case_is_suggested_though_it_was_not_read():
    names = ",".join(f"c{k}" for k in range(60))
    with pytest.raises(InputError, match='Did you mean "INCOME"'):
        estimates(csv(f"{names},INCOME\n{'1,' * 60}2\n"), "mean(income)")


def test_an_unused_column_shows_the_decimal_mark_and_cannot_spoil_the_rest():
    assert estimates(csv("y;other;spoilt\n1,234;0,5;#REF!\n"), "mean(y)") == [1.234]
    with pytest.raises(InputError, match="read two ways"):
        estimates(csv("y\tother\n1.234\t0,5\n"), "mean(y)")


def test_a_method_that_uses_a_further_column_leaves_the_stored_rows_in_use(run, tmp_path, caplog):
    frame = pd.DataFrame(np.random.default_rng(0).gamma(3, size=(200, 4)), columns=["x", "y", "z", "unused"])
    frame.to_csv("a.csv", index=False)
    given = study(population={"file": "a.csv"}, replicates=20)
    first = run(given, out="run").replicates
    given["methods"]["other"] = {"impute": "regression", "model": "y ~ z"}
    before = [layout["procedures"] for layout in pd.read_json("run/manifest.json", typ="series").layouts]
    both = run(given, out="run")
    stored = both.replicates
    after = [layout["procedures"][:1] for layout in pd.read_json("run/manifest.json", typ="series").layouts]
    assert before == after and "unused" in both.replay(1)[1]
    same(both.replicates.query("method == 'm'").astype({"method": str}), first.astype({"method": str}))
    frame.assign(z=frame.z[::-1].to_numpy()).to_csv("a.csv", index=False)
    changed = run(given, out="run").replicates
    assert (changed.estimate != stored.estimate).equals(changed.method == "other")


def test_labels_are_ordered_by_their_codes():
    path = labelled("sav", {0: "Low", 1: "Mid", 2: "High"})
    ordered = pd.DataFrame({"g": pd.Categorical.from_codes(GROUPS, ["Low", "Mid", "High"], ordered=True), "y": "Mid"})
    for data in (path, ordered):
        assert estimates(data, "total(g >= 'Mid')", "total('Low' < g < 'High')") == [5, 3]
    with pytest.raises(InputError, match="by the alphabet"):
        estimates(ordered, "total(g > y)")


def test_a_long_identifier_is_not_compared_as_a_float():
    with pytest.raises(InputError, match="in quotes"):
        estimates(csv("g\n12345678901234567\n12345678901234568\n"), "total(g == 12345678901234567)")


def test_a_row_with_no_value_is_a_unit_if_it_must_be_and_is_otherwise_named(caplog):
    assert (
        estimates(csv('y\n1\n""\n3\n'), "total(y)", method={"impute": "mean"}) == [6] and "Left out" not in caplog.text
    )
    assert (
        estimates(csv("y,x\n1,1\n,\n3,1\n,\n"), "total(y)") == [4]
        and "1 row with no value, first on line 3" in caplog.text
    )


def test_a_workbooks_dates_before_1900_stay_apart():
    book = openpyxl.Workbook()
    for row in [
        ("g", "y"),
        *((datetime.date(1850 + k, 1, 2), None if np.isnan(y) else y) for k, y in zip(GROUPS, Y, strict=True)),
    ]:
        book.active.append(row)
    book.save("a.xlsx")
    assert by_class("a.xlsx") == pytest.approx(BY_GROUPS) and estimates("a.xlsx", "total(g == '1851-01-02')") == [3]
