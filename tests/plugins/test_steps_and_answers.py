"""Plug-ins that change weights, add columns, give their own answers and ask for the design."""

import shutil

import numpy as np
import pandas as pd
import pytest
from support import applied, cell, real, study, unequal_sample

import simstudy
from simstudy import InputError

DATA = unequal_sample(n=40).assign(h=np.arange(40) // 20, c=np.arange(40) // 4)
SEEN, W, X, Y = DATA.y.notna().to_numpy(), DATA.w.to_numpy(), DATA.x.to_numpy(), DATA.y.fillna(0).to_numpy()
CLUSTERED = {"strata": "h", "clusters": ("c",)}
R_CODE = """
reweight <- function(sample) {
  seen <- !is.na(sample$y)
  p <- weighted.mean(seen, sample$weight)
  transform(sample, weight = weight * seen / p, p = p, note = "text")[order(sample$x), ]
}
of_reweighted <- function(sample, design) design$design_variance(ifelse(is.na(sample$y), 0, sample$y) / sample$p)
answer <- function(sample, design = NULL) {
  u <- ifelse(is.na(sample$y), 0, sample$y) / weighted.mean(!is.na(sample$y), sample$weight)
  list(e = c(estimate = sum(u / design$probabilities), variance = design$design_variance(u)),
       record = c(clusters = length(unique(design$clusters))))
}
number <- function(sample) sum(sample$weight)
bad <- function(sample) list(e = "text")
"""


def reweight(sample, rng):
    seen = sample.y.notna()
    p = np.average(seen, weights=sample.weight)
    return sample.assign(weight=sample.weight * seen / p, p=p, note="text").sort_values("x")


def of_reweighted(sample, rng, design):
    assert (sample.y.isna() == (sample.weight == 0)).all() and not sample.y_imputed.any()
    return design.design_variance(sample.y.fillna(0) / sample.p)


def predict(sample, rng):
    seen = sample.dropna(subset="y")
    return sample.assign(m=np.polyval(np.polyfit(seen.x, seen.y, 1), sample.x))


def answer(sample, rng, design):
    u = sample.y.fillna(0) / np.average(sample.y.notna(), weights=sample.weight)
    entry = {"estimate": (u / design.probabilities).sum(), "variance": design.design_variance(u)}
    return {"e": entry, "record": {"clusters": len(set(design.clusters))}}


def expected():
    """The reweighted total, its variance with the response rate as given, and its delete-a-cluster jackknife."""
    totals = (W * Y / np.average(SEEN, weights=W)).reshape(2, 5, 4).sum(axis=2)
    deleted = []
    for cluster in range(10):
        kept, gain = (DATA.c != cluster).to_numpy(), np.where(DATA.h == cluster // 5, 5 / 4, 1)
        deleted.append((gain * W * Y)[kept].sum() / np.average(SEEN, weights=gain * W * kept))
    return totals.sum(), 5 * totals.var(axis=1, ddof=1).sum(), 4 / 5 * ((np.array(deleted) - totals.sum()) ** 2).sum()


@pytest.mark.parametrize("language", ["Python", "R"])
def test_weights_columns_answers_and_the_design(language, tmp_path):
    functions = [reweight, of_reweighted, answer]
    if language == "R":
        if not shutil.which("Rscript"):
            pytest.skip("R is not installed")
        (tmp_path / "own.R").write_text(R_CODE)
        functions = [f"{tmp_path}/own.R:{function.__name__}" for function in functions]
        assert applied(DATA, {"function": f"{tmp_path}/own.R:number"}).estimate == pytest.approx(W.sum())
        assert "neither one number" in applied(DATA, {"function": f"{tmp_path}/own.R:bad"}).error
    step, variance, function = functions
    total, *variances = expected()
    for method in (
        {"pipeline": [{"step": step}], "variance": [variance, "jackknife"]},
        {"function": function, "variance": ["own", "jackknife"]},
    ):
        rows = real(DATA, method, **CLUSTERED).estimates()
        np.testing.assert_allclose(rows.estimate, total)
        np.testing.assert_allclose(rows.variance, variances)


def test_a_fit_that_ignores_the_weights_is_still_redone():
    def own(sample, rng):
        return (sample.weight * sample.y).sum() / sample.y.notna().mean()

    deleted = [40 / 39 * np.delete(W * Y, k).sum() / np.delete(SEEN, k).mean() for k in range(40)]
    variance = 39 / 40 * ((np.array(deleted) - W @ Y / SEEN.mean()) ** 2).sum()
    assert applied(DATA, {"function": own, "variance": "jackknife"}).variance == pytest.approx(variance)


def test_later_lines_and_formulas_read_what_a_step_adds():
    m = np.polyval(np.polyfit(X[SEEN], Y[SEEN], 1), X)
    step = {"step": predict, "adds": ["m"]}
    by_line = applied(DATA, {"pipeline": [step, "y = m + 2 * observed(y) * (y - m)"]})
    assert by_line.estimate == pytest.approx(W @ (m + 2 * SEEN * (Y - m)))
    fitted = np.polyval(np.polyfit(m[SEEN], Y[SEEN], 1, w=np.sqrt(W[SEEN])), m)
    by_formula = applied(DATA, {"pipeline": [step, {"step": "regression", "model": "y ~ m"}], "variance": "jackknife"})
    assert by_formula.estimate == pytest.approx(W @ np.where(SEEN, Y, fitted)) and by_formula.variance > 0
    with pytest.raises(InputError, match='"m"'):
        applied(DATA, {"pipeline": [{"step": predict}, "y = m"]})
    with pytest.raises(InputError, match='already a variable "x"'):
        applied(DATA, {"pipeline": [{"step": predict, "adds": ["x"]}, "y = x"]})


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda sample: sample.assign(m=1), None),
        (lambda sample: sample, "returned no column m"),
        (lambda sample: sample.assign(m=sample.y), "left gaps or infinite values in m"),
        (lambda sample: sample.assign(m=1, x=0), "changed observed values of x"),
        (lambda sample: sample.assign(m=1).fillna(0), "filled y, which is left to a later step"),
        (lambda sample: sample.assign(m=1, weight=sample.y), "a weight that is missing"),
        (lambda sample: sample.assign(m=1).dropna(), "wrong number of rows"),
    ],
)
def test_a_step_that_breaks_its_contract_fails(change, reason):
    row = applied(DATA, {"pipeline": [{"step": lambda sample, rng: change(sample), "adds": ["m"]}, {"step": "mean"}]})
    assert reason in row.error and np.isnan(row.estimate) if reason else np.isfinite(row.estimate)


@pytest.mark.parametrize(
    ("result", "reason"),
    [
        (None, "returned NoneType as the estimate"),
        ({"other": 1}, 'nothing for the estimand "e"'),
        ({"e": np.nan}, "no finite estimate"),
        ({"estimate": 1, "se": 1}, 'returned "se"'),
        ({"estimate": 1, "lower": 0}, "only one of lower and upper"),
        ({"e": 1, "record": {"a": [1]}}, "list as the record a"),
        (1, "neither a variance nor limits"),
    ],
)
def test_a_bad_answer_says_what_is_wrong(result, reason):
    assert reason in applied(DATA, {"function": lambda sample, rng: result, "variance": "own"}).error


def test_design_stays_an_option_where_it_has_a_value():
    estimators = [
        {"estimator": lambda sample, rng, design: design, "design": 3, "label": "given"},
        {"estimator": lambda sample, rng, design=4: design, "label": "default"},
    ]
    assert real(DATA, {"impute": "mean", "variance": estimators}).estimates().variance.tolist() == [3, 4]


def test_auto_resamples_and_what_is_left_out_has_a_caution():
    auto = {"estimator": "auto", "replicates": 20}
    for method in ({"pipeline": [{"step": reweight}]}, {"function": answer}):
        for size, cautioned in [(80, True), (8000, False)]:
            result = real(DATA.assign(N=size, w=size / 40), method | {"variance": auto}, fpc=("N",))
            remarks = str(result.remarks().to_numpy())
            assert result.estimates().variance[0] > 0 and "pseudo_population" in remarks
            assert ("is not known" in remarks) == cautioned
    method = {"pipeline": [{"step": reweight}]}
    assert "that a plug-in made as given" in str(real(DATA, method | {"variance": "naive"}).remarks().to_numpy())
    with pytest.raises(InputError, match="does not suit"):
        applied(DATA, method | {"variance": "linearised"})


def test_own_answers_reach_the_tables_and_a_replay(run):
    def own(sample, rng):
        y, record = sample.y.mean(), {"gaps": sample.y.isna().mean()}
        limits = {"estimate": y, "lower": y - 1, "upper": y + 1}
        return {"a": {"estimate": y, "variance": 4}, "b": limits, "c": y, "record": record}

    estimands = dict.fromkeys("abcd", "mean(y)")
    given = study(replicates=20, estimands=estimands, methods={"m": {"function": own}})
    result = run(given)
    rows = result.replicates.query("estimand == 'b'")
    assert cell(result, "coverage", estimand="b").value == pytest.approx(
        100 * ((rows.estimate - rows.truth).abs() <= 1).mean()
    )
    assert cell(result, "variance_rb", estimand="a").value == pytest.approx(100 * (4 / rows.estimate.var() - 1))
    assert cell(result, "length", estimand="a").value == pytest.approx(4 * 1.959964)
    diagnostics = result.diagnostics.query("method == 'm'").set_index("diagnostic").diagnostic_mean
    assert len(diagnostics) == 2 and diagnostics['failed: own returned nothing for the estimand "d"'] == 1
    assert diagnostics["recorded: gaps"] == pytest.approx(0.3, abs=0.05)
    assert result.replay(3, study=given)[0].estimate[1] == rows.estimate.iloc[2]


def test_a_gap_in_a_files_first_row_does_not_spoil_the_resamples():
    def fill(sample, rng):
        return sample.fillna({"y": sample.y.mean()})

    data = pd.DataFrame({"y": np.where(np.arange(40) % 3, np.sin(np.arange(40)), np.nan), "w": 2.0, "N": 80})
    method = {"impute": fill, "variance": {"estimator": "auto", "replicates": 8}}
    result = simstudy.apply({"estimands": {"t": "total(y)"}, "methods": {"m": method}}, data, weights="w", fpc="N")
    assert result.estimates.variance[0] > 0


def test_a_sorted_series_keeps_its_design_variance_and_rounded_rows_are_cautioned():
    def total(sample, rng, design):
        return {"estimate": sample.y @ sample.weight, "variance": design.design_variance(sample.y.sort_values())}

    p = np.linspace(0.1, 0.8, 24)
    data = pd.DataFrame({"y": np.sin(np.arange(24)) + 9 * p, "w": 1 / p, "p": p, "h": np.arange(24) % 4})
    estimators = ["own", "jackknife", {"estimator": "bootstrap", "replicates": 8}]
    methods = {"own": {"function": total, "variance": estimators}, "full": {"impute": "none", "variance": "naive"}}
    given = {"estimands": {"t": "total(y)"}, "methods": methods}
    result = simstudy.apply(given, data, weights="w", strata="h", fpc="p")
    variances = result.estimates.set_index("variance_estimator").variance
    assert variances["own"] == pytest.approx(variances["naive"])
    rounded = result.cautions[result.cautions.caution.str.contains("rounded at random")]
    assert set(rounded.variance_estimator) == {"jackknife", "bootstrap"}
