"""Tables, plots and the report of a study with three factors and two estimands."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import study

import simstudy
from simstudy import InputError

NAMES = {
    "rate": "Response <rate> & 5%",
    "shape": {"name": "Shape_", "levels": {"a, b": "=Straight"}},
    "method": {"levels": {"m": "Regression"}},
}


def three_factors(**changes):
    shapes = {"a, b": {"power": 1}, "007": {"power": 2}, "7": {"power": 3}}
    methods = {
        "m": {"impute": "regression", "model": "y ~ x", "variance": "auto"},
        "mean": {"impute": "mean", "variance": "naive"},
        "full": {"impute": "full", "variance": "naive"},
    }
    return (
        study(
            replicates=40,
            factors={"n": [30, 60, 120], "rate": [0.5, 0.7, 0.7 + 0.1], "shape": shapes},
            names=NAMES,
            sample={"design": "srswor", "size": "$n"},
            response={"y": {"mechanism": "logistic", "score": "0.1 * x * $power", "rate": "$rate"}},
            estimands={"total": "total(y)", "mean/a": "mean(y, where=g == 'a')"},
            methods=methods,
        )
        | changes
    )


@pytest.fixture(scope="module")
def result(client, tmp_path_factory):
    return simstudy.run(three_factors(), out=tmp_path_factory.mktemp("run"), client=client)


def test_the_overview_is_short_and_has_the_middle_and_the_worst_scenario(result):
    text = result.table(digits=3)
    assert len(text.splitlines()) < 80 and "--all" in text and "0.79999" not in result.table(all=True)
    rows = result.summary.query("estimand == 'total' and method == 'mean' and measure == 'rb'").value
    ranked = sorted(rows, key=abs)
    line = next(line for line in text.splitlines() if line.startswith("mean "))
    assert line.split()[1:3] == [f"{ranked[13]:.3f}", f"{ranked[-1]:.3f}"]
    whole = result.table(all=True, digits=3, mcse=False)
    assert all(f"{value:.3f}" in whole for value in rows) and "RE is against Regression" in whole


def test_a_mark_that_all_the_cells_of_a_row_have_stands_once_on_its_label(run):
    result = run(three_factors(replicates=5), set={"n": [120], "shape": ["7"]})
    latex = result.table("latex", rows=["method"], columns=["rate"], measures=["coverage"], where={"estimand": "total"})
    assert re.search(r"naive\\textsuperscript\{\$\\dagger\$\d", latex)


def test_a_wide_latex_table_is_one_float_that_names_its_factors_and_its_measure_once(result, tmp_path):
    where = {"shape": "=Straight", "estimand": "total"}
    latex = result.table("latex", rows=["method"], columns=["n", "rate"], measures=["coverage"], where=where)
    assert latex.count(r"\begin{table}") == latex.count(r"\begin{tabular}") == latex.count("Coverage") == 1
    assert "{n = 60}" in latex and latex.count(r"Response \textless{}rate\textgreater{} \& 5\%") == 1
    assert r"\textsuperscript{$\dagger$1}" in latex
    assert result.table("latex", rows=["n", "rate", "method"], where={"shape": "7"}).count("(estimand = ") >= 2
    assert r"{Shape\_}" in result.table("latex", rows=["method"], columns=["shape"], where={"n": 30, "rate": 0.5})
    if shutil.which("pdflatex"):
        body = latex + result.table("latex") + result.table("latex", all=True)
        (tmp_path / "t.tex").write_text(
            rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
        )
        done = subprocess.run(
            ["pdflatex", "-interaction=nonstopmode", "t.tex"], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0 and not re.search("Overfull|too large", done.stdout)


def test_where_selects_any_label_and_names_stay_out_of_csv_and_json(result, command):
    def selected(flags):
        rows = json.loads(command(f"table {result.folder} --format json {flags}")[1])
        return {name: {row[name] for row in rows} for name in rows[0]}

    assert selected("--where 'shape=a, b,007'")["shape"] == {"a, b", "007"}
    assert selected("--where shape=7 --where shape==Straight")["shape"] == {"7", "a, b"}
    found = selected("--where rate=0.8 --where method=Regression --where measure=rb")
    assert (found["rate"], found["method"], found["measure"]) == ({0.7 + 0.1}, {"m"}, {"rb"})
    assert list(found) == list(result.summary) and "Straight" not in result.table("csv")


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ({"rat": "Rate"}, 'Did you mean "rate"'),
        ({"method": {"levels": {"other": "x"}}}, 'unknown method "other"'),
        ({"method": {"levels": {"m": "mean"}}}, "a name of its own"),
    ],
)
def test_a_mistake_in_the_names_is_refused(run, names, cause):
    with pytest.raises(InputError, match=cause):
        run(three_factors(names=names))


def test_a_facet_grid_has_each_value_in_its_panel_on_shared_scales(result):
    figure = result.plot(
        "sweep", measure="rrmse", factor="n", rows="shape", columns="rate", where={"estimand": "mean/a"}
    )
    assert len(figure.axes) == 9 and len({axes.get_ylim() for axes in figure.axes}) == 1
    rows = result.summary.query("measure == 'rrmse' and estimand == 'mean/a' and shape == '007' and rate == 0.5")
    lines = [container.lines[0] for container in figure.axes[3].containers]
    np.testing.assert_allclose(
        [line.get_ydata().astype(float) for line in lines], rows.value.to_numpy().reshape(3, 3).T
    )
    for distinct in (lambda line: line.get_xdata()[0], lambda line: line.get_marker()):
        assert len(set(map(distinct, lines))) == 3
    assert figure.axes[3 + 2].texts[0].get_text() == "Shape_ = 007"


@pytest.mark.parametrize("columns", [None, ["rate", "shape"]])
def test_a_heat_map_darkens_with_the_distance_from_the_nominal_level(result, columns):
    figure = result.plot("heat-map", measure="coverage", columns=columns)
    values = result.summary.query("measure == 'coverage' and estimand == 'total'").value.to_numpy().reshape(27, 3)
    shades = [image.get_array() for axes in figure.axes for image in axes.images]
    np.testing.assert_allclose(np.reshape(shades, (3, 27)).T if columns else shades[0], abs(values - 95))


def test_the_command_writes_a_figure_for_each_estimand_at_the_size_asked(result, command):
    code, out, _ = command(f"plot {result.folder} --out f.svg --size 12.7x10.16cm --font-size 7 --title 'a <b> $x$'")
    assert code == 0 and out.split() == ["f.svg", "f-mean_a.svg"]
    assert all(text in Path("f-mean_a.svg").read_text() for text in ('width="360pt" height="288pt"', "a &lt;b&gt; $x$"))
    assert not result.plot(title="").get_suptitle()
    assert [command(f"plot {result.folder} {flag}")[0] for flag in ("--size big", "--font-size 0", "--rows k")] == [
        2
    ] * 3


def test_the_report_leads_with_findings_and_has_no_raw_factor(result):
    page = result.report().read_text()
    text = re.sub(r'src="[^"]*"', "", page)
    assert text.index("has the least bias") < text.index("has 600 units") < text.index("<table>")
    assert "$" not in text and "0.79999" not in text and "size = 30, 60 or 120" in text and "<rate>" not in text
    truth = result.summary.query("measure == 'true_value'").value.iloc[0]
    assert f"total: {truth:.6g}." in text and "Leaving full aside, Regression has the least bias" in text
