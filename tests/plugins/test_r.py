"""Users' R functions."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import LocalCluster
from support import cell, same, study, unequal_sample

import simstudy
from simstudy import InputError

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
CODE = r"""
by_lm <- function(sample, model = "y ~ x + g", noise = 0) {
  gaps <- is.na(sample$y)
  fit <- lm(as.formula(model), sample, weights = weight)
  sample$y[gaps] <- predict(fit, sample[gaps, ]) + rnorm(sum(gaps), sd = noise)
  sample
}
unweighted <- function(sample) transform(sample, y = ifelse(is.na(y), mean(y, na.rm = TRUE), y))
commonest <- function(sample) {
  stopifnot(is.factor(sample$g), identical(levels(sample$g), c("a", "b", "c")), !any(is.nan(sample$y)))
  sample$g[is.na(sample$g)] <- "b"
  sample$d <- factor(replace(sample$d, is.na(sample$d), 1))
  sample[order(sample$x), ]
}
moody <- function(sample) {
  print("chatter"); message("more chatter"); sink(tempfile())
  if (sample$x[1] > 9) stop("x is too large: é")
  if (sample$x[2] > 6) { warning("first"); warning("second") }
  if (sample$x[3] > 11) tools::pskill(Sys.getpid(), 9)
  unweighted(sample)
}
calls <- 0
stateful <- function(sample) { calls <<- calls + 1; transform(sample, y = ifelse(is.na(y), calls, y)) }
process <- function(sample) transform(sample, y = ifelse(is.na(y), Sys.getpid(), y))
sleepy <- function(sample) { Sys.sleep(600); sample }
echo <- function(sample, text, numbers, table) {
  stopifnot(text == "'); stop(\"\\", identical(numbers, c(1, 2.5)))
  stopifnot(identical(table, list(a = TRUE, b = list("x", 1))))
  unweighted(sample)
}
short <- function(sample) sample[-1, ]
vector <- function(sample) sample$y
reordered <- function(sample) `rownames<-`(unweighted(sample)[order(sample$x), ], NULL)
needs <- function(sample) helper(sample)
helper <- function(sample) notapackage::fill(sample)
share <- function(sample, limit) {
  if (nrow(sample) < 100) warning("few")
  weighted.mean(sample$y > limit, sample$weight)
}
jackknife <- function(sample, estimand) {
  stopifnot(is.logical(sample$y_imputed))
  n <- nrow(sample)
  each <- sapply(seq_len(n), function(i) estimand(sample[-i, ]))
  (n - 1) * mean((each - mean(each))^2)
}
"""


@pytest.fixture
def r(tmp_path):
    (tmp_path / "mine.R").write_text(CODE, encoding="utf-8")
    return lambda name: f"{tmp_path / 'mine.R'}:{name}"


def r_processes(parent=None):
    """Those that descend from this process, or from another's workers. Any may end while it is looked at."""
    found = []
    for own in (parent or psutil.Process()).children(recursive=True):
        with suppress(psutil.Error):
            if "server.R" in " ".join(own.cmdline()) and (parent is None or own.ppid() != parent.pid):
                found.append(own)
    return found


def test_an_lm_imputer_equals_the_built_in_regression_with_its_jackknife(run, r):
    variance = {"variance": {"estimator": "jackknife", "groups": 5}}
    methods = {
        "r": {"impute": r("by_lm")} | variance,
        "ours": {"impute": "regression", "model": "y ~ x + g"} | variance,
    }
    base = study(methods=methods, sample={"design": "poisson", "proportional_to": "x", "size": 80}, replicates=20)
    rows = run(base).replicates.set_index("method")
    np.testing.assert_allclose(
        rows.loc["r", ["estimate", "variance"]], rows.loc["ours", ["estimate", "variance"]], rtol=1e-9
    )
    assert not r_processes()


def test_a_random_imputer_gives_the_same_rows_anywhere_and_replays(run, r, tmp_path):
    base = study(
        methods={"m": {"impute": r("by_lm"), "noise": 3}, "other": {"impute": r("by_lm"), "noise": 3}}, replicates=40
    )
    one = run(base, client=None, workers=1)
    run(base, replicates=7, out=tmp_path / "grown")
    same(run(base, client=None, workers=2, out=tmp_path / "grown").replicates, one.replicates)
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        same(run(base, client=None, scheduler=cluster.scheduler_address).replicates, one.replicates)
        assert not r_processes()
    assert one.replicates.estimate.is_unique
    assert one.replay(33)[0].estimate.tolist() == one.replicates.query("replicate == 33").estimate.tolist()


def test_one_process_serves_all_of_a_workers_tasks(run, r):
    base = study(methods={"m": {"impute": r("process")}}, estimands={"top": "quantile(y, 0.99)"}, replicates=200)
    assert run(base, client=None, workers=1).replicates.estimate.nunique() == 1


def test_text_is_a_factor_and_rows_are_matched_by_their_names(r):
    data = unequal_sample().assign(g=["a", "b", None, "c"] * 15, d=[0, 1, np.nan] * 20)
    estimands = {"g": "mean(g == 'b')", "d": "mean(d)"}
    done = simstudy.apply(
        {"estimands": estimands, "methods": {"m": {"impute": r("commonest")}}}, data, weights="w"
    ).completed
    assert done.g.tolist() == ["a", "b", "b", "c"] * 15 and done.d.tolist() == [0, 1, 1] * 20


def test_errors_and_crashes_fail_their_replicates_alone_and_warnings_are_counted(run, r, capfd):
    result = run(study(methods={"moody": {"impute": r("moody")}, "mean": {"impute": "mean"}}, replicates=40))
    x = np.array([result.replay(number, where={"method": "mean"})[1].x[:3] for number in range(1, 41)])
    rows = result.replicates.set_index("method")
    raised, crashed = x[:, 0] > 9, (x[:, 0] <= 9) & (x[:, 2] > 11)
    expected = np.select(
        [raised, crashed], ["mine.R:moody raised an R error: x is too large: é", "mine.R:moody ended R's process"], ""
    )
    assert rows.error["moody"].tolist() == expected.tolist() and raised.any() and crashed.any()
    np.testing.assert_allclose(rows.estimate["moody"][expected == ""], rows.estimate["mean"][expected == ""])
    warned = result.diagnostics.query("diagnostic == 'R warnings (y)'")
    assert (warned.nonzero.item(), warned.diagnostic_max.item()) == (((x[:, 1] > 6) & (expected == "")).sum(), 2)
    assert "chatter" not in capfd.readouterr().out


@pytest.mark.parametrize(
    ("name", "words"), [("short", "number of rows"), ("vector", "not the completed"), ("reordered", "reordered")]
)
def test_a_wrong_result_is_a_named_failure(run, r, name, words):
    assert run(study(methods={"m": {"impute": r(name)}}, replicates=2)).replicates.error.str.contains(words).all()


def test_options_reach_r_as_data(run, r):
    method = {"impute": r("echo"), "text": "'); stop(\"\\", "numbers": [1, 2.5], "table": {"a": True, "b": ["x", 1]}}
    assert run(study(methods={"m": method}, replicates=2)).replicates.error.tolist() == ["", ""]


def test_an_estimand_and_a_variance_estimator_may_be_in_r(run, r):
    estimands = {"r": {"function": r("share"), "variables": ["y"], "limit": 20}, "ours": "mean(y > 20)"}
    result = run(study(estimands=estimands, methods={"m": {"impute": "hot_deck"}}, replicates=5))
    rows = result.replicates.set_index("estimand")[["estimate", "truth"]]
    np.testing.assert_allclose(rows.loc["r"], rows.loc["ours"])
    assert result.diagnostics.query("diagnostic == 'R warnings (mine.R:share)'").nonzero.item() == 5
    methods = {"m": {"impute": "mean", "variance": [r("jackknife"), "naive"]}}
    rows = run(study(estimands={"e": "mean(y)"}, methods=methods, replicates=3)).replicates.set_index(
        "variance_estimator"
    )
    np.testing.assert_allclose(rows.variance["jackknife"] * (1 - 60 / 600), rows.variance["naive"])


def test_an_r_function_is_a_step_and_is_refitted_under_resampling_though_it_ignores_weights(run, r):
    bootstrap = {"variance": {"estimator": "bootstrap", "replicates": 40}}
    methods = {"r": {"impute": r("unweighted")} | bootstrap, "ours": {"impute": "mean"} | bootstrap}
    methods["chain"] = {"impute": "chained", "steps": {"y": r("unweighted")}, "imputations": 1}
    base = study(methods=methods, replicates=4)
    base["population"]["size"] = 60_000
    result = run(base)
    assert cell(result, "variance_mean", method="r").value == pytest.approx(
        cell(result, "variance_mean", method="ours").value, rel=0.05
    )
    assert cell(result, "bias", method="chain").value == pytest.approx(cell(result, "bias", method="ours").value)


def test_conform_finds_state_that_is_kept_between_calls(r):
    simstudy.conform(study(methods={"m": {"impute": r("by_lm"), "noise": 1}}))
    with pytest.raises(InputError, match="keep no state"):
        simstudy.conform(study(methods={"m": {"impute": r("stateful")}}))


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("needs", {}, 'install.packages("notapackage")'),
        ("by_ml", {}, "by_lm"),
        ("by_lm", {"nois": 1}, 'Did you mean "noise"'),
        ("echo", {}, "required argument"),
        ("by_lm", {"batched": True}, "one sample at a time"),
    ],
)
def test_a_mistake_is_found_before_any_work(run, r, tmp_path, name, options, words):
    with pytest.raises(InputError) as error:
        run(study(methods={"m": {"impute": r(name)} | options}), out=tmp_path / "out")
    assert words in str(error.value) and not (tmp_path / "out").exists() and not r_processes()


def test_a_missing_r_and_a_syntax_error_are_named(run, r, tmp_path, monkeypatch):
    (tmp_path / "bad.R").write_text("f <- function(sample) {{", encoding="utf-8")
    with pytest.raises(InputError, match="loading bad.R raised an R error.*unexpected"):
        run(study(methods={"m": {"impute": f"{tmp_path}/bad.R:f"}}))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match="needs Rscript"):
        run(study(methods={"m": {"impute": r("by_lm")}}))


def test_sourced_and_declared_files_travel_and_a_change_in_them_is_computed_again(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("main.R").write_text('source("more.R")\nfill <- function(s) { s$y[is.na(s$y)] <- k * read.csv("v.csv")$v; s }')
    base = study(methods={"m": {"impute": "main.R:fill"}}, estimands={"top": "quantile(y, 0.99)"}, replicates=2)
    for k, v in [(100, 2), (100, 3), (200, 3)]:
        Path("more.R").write_text(f"k <- {k}")
        pd.DataFrame({"v": [v]}).to_csv("v.csv")
        assert run(base | {"files": ["v.csv"]}, out="out").replicates.estimate.tolist() == [k * v] * 2
    assert run(base).replicates.error.str.contains("cannot open").all()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_no_r_process_outlives_a_run_that_is_ended(r, tmp_path, ending):
    sleepy = study(methods={"m": {"impute": r("sleepy")}})
    program = (
        "import signal, simstudy\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # A background job inherits an ignored SIGINT.
        f"simstudy.run({sleepy!r}, out='out', workers=1)"
    )
    process = psutil.Popen(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    )
    try:
        deadline = time.monotonic() + 120
        while not (busy := r_processes(process)):
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.2)
        process.send_signal(ending)
        process.wait(60)
        psutil.wait_procs(busy, 10)
        assert all(not own.is_running() or own.status() == psutil.STATUS_ZOMBIE for own in busy)
    finally:
        if process.poll() is None:
            process.kill()


def test_the_example_with_mice_agrees_with_the_built_in_chain(run):
    if subprocess.run(["Rscript", "-e", "loadNamespace('mice')"], capture_output=True).returncode:
        pytest.skip("the R package mice is not installed")
    differences = run("examples/mice", replicates=24).compare("mice", "built-in").set_index("measure")
    assert (differences.difference.abs() <= 3.5 * differences.mcse)[["bias", "length"]].all()


def test_a_variance_estimator_in_r_may_call_an_estimand_in_r(run, r):
    estimands = {"r": {"function": r("share"), "variables": ["y"], "limit": 20}, "ours": "mean(y > 20)"}
    base = study(estimands=estimands, methods={"m": {"impute": "hot_deck", "variance": r("jackknife")}}, replicates=1)
    in_r, ours = run(base).replicates.variance
    assert in_r == pytest.approx(ours) and not r_processes()


def test_a_functions_seed_and_options_reach_no_other_call(run, tmp_path):
    (tmp_path / "own.R").write_text(
        "options(digits = 5)\n"
        "f <- function(sample) {\n"
        "  stopifnot(getOption('digits') == 5, RNGkind()[2] == 'Inversion')\n"
        "  options(digits = 9); set.seed(1, normal.kind = 'Box-Muller')\n"
        "  transform(sample, y = ifelse(is.na(y), 1000 + runif(1), y))\n"
        "}"
    )
    base = study(methods={"m": {"impute": f"{tmp_path}/own.R:f"}}, estimands={"top": "quantile(y, 0.99)"}, replicates=9)
    assert run(base).replicates.estimate.nunique() == 9
