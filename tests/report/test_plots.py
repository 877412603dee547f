import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import study

import simstudy
from simstudy import InputError
from simstudy.report.plots import PLOTS

LABEL, TITLE = "_<b>$\\frac$ & 5%", "<script>alert(1)</script> $^$"


@pytest.fixture(scope="module")
def result(client, tmp_path_factory):
    methods = {LABEL: {"impute": "mean", "variance": "naive"}, "fails": {"impute": "mean", "classes": "x"}}
    base = study(title=TITLE, factors={"n": [30, 60, 90]}, sample={"design": "srswor", "size": "$n"}, methods=methods)
    return simstudy.run(base, out=tmp_path_factory.mktemp("run"), client=client)


@pytest.mark.parametrize("kind", PLOTS)
def test_every_plot_has_labelled_axes_and_keeps_a_label_as_text(result, kind, tmp_path):
    figure = result.plot(kind)
    figure.savefig(tmp_path / "plot.svg")
    assert "_&lt;b&gt;$\\frac$ &amp; 5%" in (tmp_path / "plot.svg").read_text()
    assert figure.get_suptitle() and any(axes.get_xlabel() for axes in figure.axes)


def test_plotted_values_are_the_summarys(result):
    expected = result.summary.query("method == @LABEL and measure == 'rrmse'").value.to_numpy()
    lines = {kind: result.plot(kind, measure="rrmse").axes[0].lines[0] for kind in ("measures", "sweep", "nested-loop")}
    for found in (lines["measures"].get_xdata(), lines["sweep"].get_ydata(), lines["nested-loop"].get_ydata()[::2]):
        np.testing.assert_allclose(np.array(found, float), expected)
    ends = [axes.lines[0].get_ydata()[-1] for axes in result.plot("convergence", measure="rrmse").axes]
    np.testing.assert_allclose(ends, expected)


def test_tied_estimates_each_get_a_line_in_the_zip_plot_and_the_misses_are_on_top():
    data = pd.DataFrame({"b": [5.0] * 10 + [1.0] * 90, "se": 1.0})
    lines = simstudy.summarise(data, estimate="b", se="se", truth=1).plot("zip").axes[0].collections[0]
    starts = np.array([segment[0] for segment in lines.get_segments()])
    assert len(set(starts[:, 1])) == 100 and ((starts[:, 0] > 0) == (starts[:, 1] > 90)).all()


def test_the_command_writes_three_kinds_of_file_and_names_a_mistake(result, command):
    for suffix, start in [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]:
        assert command(f"plot {result.folder} errors --where n=60 --out p.{suffix}")[0] == 0
        assert Path(f"p.{suffix}").read_bytes().startswith(start)
    assert 'Did you mean "zip"' in command(f"plot {result.folder} zap")[2]
    with pytest.raises(InputError, match="takes no factor"):
        result.plot("errors", factor="n")


def test_the_report_is_one_offline_file_whose_text_stays_text(result, command):
    assert command(f"report {result.folder}")[0] == 0
    page, tags, parser = (result.folder / "report.html").read_text(), [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append(tag)
    parser.feed(page)
    assert not {"script", "b", "link"} & set(tags) and tags.count("img") == 7
    assert all(re.match("#|data:", target) for target in re.findall(r'(?:src|href)="([^"]*)', page))
    for shown in ["a simple random sample", "no respondents in the sample", "response rate", "--seed 3"]:
        assert shown in page


def test_results_and_figures_display_in_a_notebook(result):
    assert "<table>" in result._repr_html_() and "<script>" not in result._repr_html_() and "RRMSE" in repr(result)
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_a_run_in_which_everything_failed_still_has_a_report(run):
    methods = {"m": {"impute": "mean", "variance": "naive"}}
    result = run(study(replicates=20, response={"y": {"probability": "0"}}, methods=methods))
    assert "no respondents" in result.report().read_text()
