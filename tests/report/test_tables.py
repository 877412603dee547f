import csv
import io
import json
import math
import shutil
import subprocess
from dataclasses import replace

import pandas as pd
import pytest

from simstudy.errors import InputError
from simstudy.files.export import export
from simstudy.report.formats import render
from simstudy.report.tables import lay_out

AWKWARD = "<b> & 5% a_b | *c* \\d `e` --f \x1b\x00\n[g]"


def summary(levels=(0.7, 0.5), methods=("ratio", "mean"), **changes):
    keys = [(level, method, "y", "", name) for level in levels for method in methods for name in ("rb", "rrmse")]
    frame = pd.DataFrame(keys, columns=["rate", "method", "estimand", "variance_estimator", "measure"])
    return frame.assign(**{"value": -12.3456, "mcse": 0.123, "replicates": 100, "failures": 0} | changes)


def table(frame, notes=(), **changes):
    layout = {"rows": ["rate"], "columns": ["method", "measure"], "measures": ["rb", "rrmse"]}
    return replace(lay_out(frame, **{"title": "Title", "digits": None, **layout} | changes), notes=list(notes))


@pytest.mark.parametrize("measure", ["re", "bias"])
def test_an_error_of_rounding_alone_does_not_set_the_digits(measure):
    laid = table(summary(measure=measure, value=1.0, mcse=6e-11).drop_duplicates(), measures=[measure])
    assert laid.entries[0][0] == ("1.000", "(0.000)")


def test_an_unnamed_dimension_leads_the_rows_and_an_absent_one_is_skipped():
    laid = table(summary(), rows=["absent", "method"], columns=[], measures=["rrmse", "rb"])
    assert laid.rows == [("0.7", "ratio"), ("0.7", "mean"), ("0.5", "ratio"), ("0.5", "mean")]
    assert laid.columns == [("RRMSE %",), ("RB %",)]


@pytest.mark.parametrize(
    ("changes", "cell"),
    [
        ({}, "-12.35 (0.12)"),
        ({"value": -0.001}, "0.00 (0.12)"),
        ({"value": math.nan}, "undefined"),
        ({"failures": 3}, "-12.35 (0.12) [3 failed]"),
        ({"mcse": math.inf}, "-12.35 (inf)"),
    ],
)
def test_a_cell_shows_its_value_error_and_failures(changes, cell):
    assert table(summary(**changes)).entries[0][0] == (cell.partition(" ")[0], cell.partition(" ")[2])


def test_decimal_points_line_up_in_a_column():
    frame = summary(value=[1.5] * 4 + [-100.25] * 4, failures=[3] * 4 + [0] * 4)
    lines = render([table(frame, measures=["rb"], rows=["rate", "method"], columns=[])], "text").splitlines()[-4:]
    assert len({line.index(".", 5) for line in lines}) == 1


def test_one_wild_cell_does_not_cost_the_others_their_digits():
    entries = table(summary(range(4), mcse=[0.012] * 12 + [5000] * 4)).entries[0]
    assert entries[0] == ("-12.35", "(0.01)")


def test_long_row_labels_become_headings_within_80_columns():
    frame = summary(["a rather long label for a level of a factor", "another"], ["a method with a long name as well"])
    text = render([table(frame, rows=["rate", "method"], columns=[])], "text")
    assert max(map(len, text.splitlines())) <= 80 and "rate = another" in text and text.count("-12.35") == 4


def test_seven_rows_of_two_methods_with_long_names_fit_one_panel():
    methods = ["weighted random hot deck", "doubly robust regression"]
    text = render([table(summary(range(7), methods))], "text")
    assert text.count("\n---") == 1 and all(method in text for method in methods)


def test_a_wide_table_keeps_every_cell_within_80_columns():
    text = render([table(summary(methods="abcdefg"), notes=["word " * 50])], "text")
    assert max(map(len, text.splitlines())) <= 80 and text.count("-12.35 (0.12)") == 28


@pytest.mark.parametrize("format", ["text", "markdown", "latex", "html"])
def test_control_characters_reach_no_format(format):
    text = render([table(summary([AWKWARD], [AWKWARD]), title=AWKWARD, notes=[AWKWARD])], format)
    assert text.replace("\n", "").isprintable()


def test_a_markdown_note_never_starts_a_nested_list():
    text = render([table(summary(), notes=["1. one", "- two", "1.5 times"])], "markdown")
    assert text.endswith("- 1\\. one\n- \\- two\n- 1.5 times\n")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_special_characters(tmp_path):
    awkward = table(summary(["[a]", AWKWARD], [AWKWARD], failures=3), title=AWKWARD + "κ ≤ Σ R² é", notes=[AWKWARD])
    body = render([awkward, table(summary(range(200), "abcde"))], "latex")
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(preamble + body + r"\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout


def test_csv_marks_formulas_but_not_numbers():
    frame = pd.DataFrame({"=name": ["=1+1", "\tx", "-1.2.3", "-1", "+.5e3"], "value": -1 / 3})
    labels, values = zip(*csv.reader(io.StringIO(export(frame, "csv"))), strict=True)
    assert labels == ("'=name", "'=1+1", "'\tx", "'-1.2.3", "-1", "+.5e3") and float(values[1]) == -1 / 3


def test_json_keeps_full_precision_and_writes_null_for_what_is_not_finite():
    frame = summary([True], ["mean"], value=[1 / 3, math.nan], mcse=math.inf)
    first, second = json.loads(export(frame, "json"))
    assert first["value"] == 1 / 3 and first["rate"] is True and first["mcse"] is second["value"] is None


def test_an_unknown_format_is_an_input_error():
    with pytest.raises(InputError, match="latex"):
        render([], "tex")
    with pytest.raises(InputError, match="csv"):
        export(summary(), "tsv")
