import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import cell, study

import simstudy
from simstudy import InputError

MISIM = Path(__file__).parents[3] / "shared/data/misim.csv"


@pytest.mark.skipif(not MISIM.exists(), reason="rsimsum's misim data are not beside the checkout")
def test_summarise_gives_rsimsums_figures(command):
    out = command(f"summarise {MISIM} --estimate b --se se --method method --truth 0.5 --format csv")[1]
    found = pd.read_csv(io.StringIO(out)).query("method == 'CC'").set_index("measure")[["value", "mcse"]]
    assert found.loc[["bias", "se", "mse"]].round(4).to_numpy().tolist() == [
        [0.0168, 0.0048],
        [0.1511, 0.0034],
        [0.0231, 0.0011],
    ]
    assert found.loc["coverage"].round(2).tolist() == [94.3, 0.73]


def test_a_runs_own_replicates_summarise_to_its_summary_in_any_order(run):
    methods = {name: {"impute": name, "variance": "naive"} for name in ("full", "mean")}
    result = run(study(factors={"n": [30, 60]}, sample={"design": "srswor", "size": "$n"}, methods=methods))
    rows = result.replicates.assign(se=result.replicates.variance**0.5)
    rows = pd.concat([rows.head(1), rows[1:].sample(frac=1, random_state=0)])
    columns = {"estimate": "estimate", "se": "se", "truth": "truth", "method": "method", "replicate": "replicate"}
    again = simstudy.summarise(rows, by=["n", "estimand"], **columns)
    again = again.summary.merge(result.summary, on=["n", "method", "estimand", "measure"])
    assert len(again) == (result.summary.measure != "weight_cv").sum()
    np.testing.assert_allclose(again[["value_x", "mcse_x"]], again[["value_y", "mcse_y"]], rtol=1e-9, atol=1e-12)
    with pytest.raises(InputError, match="holds the run of a study"):
        simstudy.summarise(rows, by="n", out=result.folder, **columns)
    with pytest.raises(InputError, match="repeat a replicate"):
        simstudy.summarise(rows, **columns)


def test_missing_estimates_and_scenarios_of_unequal_size_are_counted():
    data = pd.DataFrame({"b": [1, 2, np.nan, 4, 5], "se": [1, np.nan, 1, 1, 1], "k": list("aaabb"), "df": 3})
    result = simstudy.summarise(data, estimate="b", se="se", df="df", truth=2, by="k")
    assert [(row.replicates, row.failures) for row in (cell(result, "bias", k=k) for k in "ab")] == [(2, 1), (2, 0)]
    assert cell(result, "length", k="a").value == pytest.approx(2 * stats.t.ppf(0.975, 3))
    assert cell(result, "length", k="a").failures == 2 and "2 to 3 replicates" in result.table()


def test_a_paired_difference_is_a_paired_t_test_on_the_common_replicates(run, command):
    methods = {"fragile": {"impute": "mean", "classes": "k", "variance": "naive"}}
    methods["ratio"] = {"impute": "ratio", "model": "y ~ x", "variance": "linearised"}
    base = study(methods=methods, sample={"design": "srswor", "size": 300})
    result = run(base)
    wide = (
        result.replicates.assign(e=lambda own: own.estimate - own.truth)
        .pivot(index="replicate", columns="method", values="e")
        .dropna()
    )
    found = result.compare("fragile", "ratio").set_index("measure")
    assert (
        30 < found.replicates["mse"] == len(wide) < 290 and found.variance_estimator["coverage"] == "naive / linearised"
    )
    for measure, power in [("bias", 1), ("mse", 2)]:
        expected = stats.ttest_rel(wide.fragile**power, wide.ratio**power).statistic
        assert found.difference[measure] / found.mcse[measure] == pytest.approx(expected)
    assert "fragile less ratio" in command(f"compare {result.folder} fragile ratio")[1]


def test_a_stored_run_takes_another_layout_and_reference_without_running(run, command):
    base = study(factors={"n": [30, 60]}, sample={"design": "srswor", "size": "$n"})
    base["methods"]["mean"] = {"impute": "mean"}
    folder = run(base).folder
    assert command(f"table {folder} --reference mean --format csv")[1] == run(base | {"reference": "mean"}).table("csv")
    out = command(f"table {folder} --rows method --columns n --measures bias --no-mcse --digits 1")[1]
    assert [line.split() for line in out.splitlines()[2:5]] == [["Bias"], ["n"], ["method", "30", "60"]]
    assert "(" not in out.splitlines()[6] and "brackets" not in out
    assert "\n30 " not in command(f"table {folder} --where n=60")[1]
    for flags, cause in [("--rows nn", '"n"'), ("--measures coverage", "no method"), ("--reference x", "unknown")]:
        code, _, err = command(f"table {folder} {flags}")
        assert code == 2 and cause in err


def test_methods_can_be_compared_within_a_whole_number_factor():
    table = pd.DataFrame({"n": [10] * 4 + [20] * 4, "method": ["a", "b"] * 4, "estimate": [1.0, 2, 4, 3, 5, 7, 6, 9]})
    result = simstudy.summarise(table, estimate="estimate", truth=1, method="method", by="n")
    biases = result.compare("a", "b").query("measure == 'bias'")
    assert biases["n"].tolist() == [10, 20]
    assert biases["difference"].tolist() == pytest.approx([0, -2.5])


def test_infinite_degrees_of_freedom_give_normal_limits(command):
    Path("a.csv").write_text("b,se,df\n2,1,Inf\n1.9,1,Inf\n2,1,5\n3,1,5\n-Inf,1,5\n")
    assert command("summarise a.csv --estimate b --se se --df df --truth 0 --out run")[0] == 0
    coverage = cell(simstudy.load("run"), "coverage")
    assert (coverage.value, coverage.failures) == (50, 1)


def test_stored_limits_give_the_coverage_with_or_without_standard_errors():
    table = pd.DataFrame({"b": 1.0, "se": 9.0, "low": [0.5, -1, -np.inf, np.nan], "high": [2, 3, 2, 2]})
    for se in (None, "se"):
        result = simstudy.summarise(table, estimate="b", truth=0, se=se, lower="low", upper="high")
        coverage = cell(result, "coverage")
        assert (coverage.value, coverage.failures) == (pytest.approx(200 / 3), 1) and "66.7" in result.table(digits=1)
    with pytest.raises(InputError, match="above the upper limit"):
        simstudy.summarise(table, estimate="b", truth=0, lower="high", upper="low")


def test_methods_with_different_numbers_of_rows_are_not_paired_by_their_order():
    b = np.random.default_rng(2).normal(size=300)
    table = pd.DataFrame(
        {"b": [*b, *2 * b[100:]], "m": ["all"] * 300 + ["some"] * 200, "r": [*range(300), *range(100, 300)]}
    )
    unpaired = simstudy.summarise(table, estimate="b", truth=0, method="m")
    efficiency = cell(unpaired, "re", method="some")
    assert efficiency.value == pytest.approx(4 * np.mean(b[100:] ** 2) / np.mean(b**2))
    assert efficiency.mcse == pytest.approx(efficiency.value * np.sqrt(2 / 200 + 2 / 300), rel=0.2)
    assert (efficiency.replicates, unpaired.summary.failures.max()) == (200, 0) and "not paired" in unpaired.table()
    with pytest.raises(InputError, match="--replicate"):
        unpaired.compare("all", "some")
    paired = simstudy.summarise(table, estimate="b", truth=0, method="m", replicate="r")
    assert cell(paired, "re", method="some").value == pytest.approx(4)
