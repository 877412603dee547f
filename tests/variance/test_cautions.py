import numpy as np
import pandas as pd
import pytest
from support import cell, same, study, unequal_sample

import simstudy
from simstudy import InputError

REGRESSION = {"impute": "regression", "model": "y ~ x"}
TREE = {"impute": "sklearn", "estimator": "sklearn.tree.DecisionTreeRegressor", "model": "y ~ x"}
BOOTSTRAP = {"estimator": "bootstrap", "replicates": 10}
HALF = {"sample": {"design": "srswor", "size": 300}}


def nearest(sample, rng):
    seen = sample.dropna(subset="y")
    donors = np.abs(sample.x.to_numpy()[:, None] - seen.x.to_numpy()).argmin(axis=1)
    return sample.assign(y=sample.y.where(sample.y.notna(), seen.y.to_numpy()[donors]))


def plain_mean(sample, rng):
    return sample.fillna({"y": sample.y.mean()})


def one(method, population_size=12_000, **changes):
    base = study(**{"replicates": 30, "sample": {"design": "srswor", "size": 200}, "methods": {"m": method}} | changes)
    base["population"]["size"] = population_size
    base["population"]["variables"] |= {"amount": "y * (y > 18)"}
    return base


@pytest.mark.parametrize(
    ("cautioned", "words", "remedy"),
    [
        (one(REGRESSION | {"variance": "naive"}), "as given", {"variance": "auto"}),
        (
            one(REGRESSION | {"variance": BOOTSTRAP}, 600, **HALF),
            "omits the nonresponse variance",
            {"variance": BOOTSTRAP | {"nonresponse_variance": True}},
        ),
        (
            one({"impute": plain_mean, "variance": BOOTSTRAP}, 600, replicates=6, **HALF),
            "omits the nonresponse variance",
            {"variance": BOOTSTRAP | {"nonresponse_variance": True}},
        ),
        (
            one({"impute": "full", "variance": {"estimator": "shao_sitter", "replicates": 10}}, 600, **HALF),
            "no finite-population correction",
            {"variance": "auto"},
        ),
        (
            one(
                {
                    "impute": "mean",
                    "classes": {"score": "prediction", "model": "~ x", "count": 5},
                    "variance": "jackknife",
                }
            ),
            "smooth in the weights",
            {"variance": "auto"},
        ),
        (
            one(TREE | {"variance": BOOTSTRAP}, replicates=4),
            "hardly follows",
            {"variance": BOOTSTRAP | {"estimator": "auto"}},
        ),
        (one({"impute": nearest, "variance": BOOTSTRAP}, replicates=4), "hardly follows", {"impute": plain_mean}),
        (
            one({"impute": "full", "variance": {"estimator": "jackknife", "groups": 5}}),
            "degrees of freedom",
            {"variance": {"estimator": "jackknife", "groups": 5, "interval": "t"}},
        ),
        (
            one(
                {"impute": "regression", "model": "y ~ x + C(k % 15)", "variance": "linearised"},
                response={"y": {"probability": "0.4"}},
            ),
            "corrected = true",
            {"variance": {"estimator": "linearised", "corrected": True}},
        ),
        (one(REGRESSION, estimands={"share": "mean(y > 25)"}), "vary less than the item", {"residuals": "random"}),
        (
            one(
                {"impute": "regression", "model": "amount ~ x", "scale": "log"},
                response={"amount": {"probability": "0.7"}},
                estimands={"mean": "mean(amount)"},
            ),
            "never imputes a zero",
            {"scale": "original"},
        ),
        (
            one({"impute": "propensity_weighting", "response_model": {"estimator": TREE["estimator"], "model": "~ x"}}),
            "nobody stands for their weight",
            {
                "response_model": {
                    "estimator": TREE["estimator"],
                    "model": "~ x",
                    "parameters": {"min_samples_leaf": 40},
                }
            },
        ),
    ],
)
def test_a_caution_stands_beside_its_cell_and_goes_when_its_remedy_is_followed(run, cautioned, words, remedy):
    result = run(cautioned)
    assert result.cautions.caution.str.contains(words).sum() == 1
    cells, _, footnotes = result.table().partition("Monte Carlo standard errors")
    assert "†1" in cells and words in " ".join(footnotes.split())
    assert run(cautioned | {"methods": {"m": cautioned["methods"]["m"] | remedy}}).cautions.empty


def test_cautions_belong_to_their_scenario_and_are_the_same_after_extending_and_reopening(run, tmp_path):
    base = one(REGRESSION | {"variance": ["auto", BOOTSTRAP]}, "$N", factors={"N": [400, 40_000], "kind": ["a"]})
    direct = run(base, replicates=300)
    assert list(direct.cautions) == ["N", "kind", "method", "estimand", "variance_estimator", "caution"]
    assert direct.cautions.iloc[:, :5].to_numpy().tolist() == [[400, "a", "m", "total", "bootstrap"]]
    assert "†" not in direct.table(where={"N": 40_000}) and "auto is linearised" in direct.table()
    run(base, replicates=7, out=tmp_path / "grown")
    run(base, replicates=300, out=tmp_path / "grown")
    same(simstudy.load(tmp_path / "grown").cautions, direct.cautions)
    assert not direct.diagnostics.diagnostic.str.contains("remark").any()


def test_apply_writes_its_cautions_and_its_choice_to_standard_error(command):
    unequal_sample().to_csv("data.csv", index=False)
    with open("s.toml", "w") as file:
        file.write('[estimands]\ne = "mean(y)"\n[methods.m]\nimpute = "mean"\nvariance = ["naive", "auto"]')
    code, out, err = command("apply s.toml data.csv --weights w --format csv")
    assert code == 0 and "Caution" not in out and "Caution on naive after m (e)" in err and "auto is linearised" in err


def test_auto_says_at_load_where_it_has_no_answer(run):
    estimands = {"own": {"function": lambda sample: sample.y.mean(), "variables": ["y"]}}
    with pytest.raises(InputError, match="plug-in estimand after weighting"):
        run(one({"impute": "calibration", "model": "~ x", "variance": "auto"}, estimands=estimands))


def test_a_new_study_gets_no_caution(command):
    assert command("new mine")[0] == 0
    code, out, _ = command("run mine.toml --replicates 300")
    assert code == 0 and "auto is" in out and "Caution" not in out


def test_every_row_without_an_interval_has_a_reason(run):
    variances = ["auto", "naive", BOOTSTRAP | {"interval": "t"}, {"estimator": "pseudo_population", "replicates": 5}]
    methods = {name: {"impute": name, "variance": variances} for name in ("mean", "hot_deck", "none")}
    estimands = {"mean": "mean(y, where=g == 'c')", "median": "quantile(y, 0.5, where=g == 'c')"}
    rows = run(
        study(replicates=60, sample={"design": "poisson", "size": 7}, methods=methods, estimands=estimands)
    ).replicates
    assert 0 < rows.lower.isna().mean() < 1 and (rows.lower.isna() == (rows.error != "")).all()


def test_ratios_over_many_populations_are_free_of_the_small_run_bias(run):
    methods = {"full": {"impute": "full", "variance": "naive"}, "half": {"impute": "none"}}
    base = study(replicates=6, populations=400, methods=methods, estimands={"mean": "mean(y)"})
    base |= {
        "population": {"size": 2000, "variables": {"y": "50 + normal()"}},
        "response": {"y": {"probability": "0.5"}},
    }
    result = run(base)
    # Means of the ratios would give +67 and 2.5.
    for measure, method, expected in [
        ("variance_rb", "full", 0),
        ("re", "half", (1 / 29.5 - 1 / 2000) / (1 / 60 - 1 / 2000)),
    ]:
        found = cell(result, measure, method=method)
        assert abs(found.value - expected) < 3 * found.mcse < 0.12 * (expected or 100)
    found = cell(result, "variance_rrmse")
    assert found.value == pytest.approx(100 * np.sqrt(2 / 59), abs=3 * found.mcse) and found.value < 40
    assert pd.notna(result.summary.mcse).all()


@pytest.mark.parametrize(
    ("method", "changes", "words"),
    [
        ({"impute": "full"}, {"estimands": {"e": "mean(y, where=k < 3)"}}, "fewer than 15 units"),
        ({"impute": "hot_deck"}, {"estimands": {"e": "mean(y > 42)"}}, "rarer outcome"),
        ({"impute": "full"}, {"estimands": {"e": "quantile(y, 0.97)"}}, "beyond this quantile"),
        (
            {"impute": "propensity_weighting", "response_model": "~ x"},
            {"response": {"y": {"mechanism": "logistic", "score": "-0.6 * x", "rate": 0.7}}},
            "extreme weights",
        ),
    ],
)
def test_auto_too_gets_a_caution_where_the_data_are_too_thin(run, method, changes, words):
    (caution,) = run(one(method | {"variance": "auto"}, **changes)).cautions.caution
    assert words in caution


@pytest.mark.parametrize(
    ("method", "item"),
    [
        (REGRESSION, "5 + 2*x + 0.3 * x**1.5 * normal()"),
        (REGRESSION | {"scale": "log"}, "exp(0.15*x + normal(sd=0.3))"),
        ({"impute": "nearest_neighbour", "model": "y ~ x + z"}, "z * (x - 6) + normal()"),
    ],
)
def test_auto_is_right_where_nonrespondents_vary_more_than_respondents_or_the_mean_is_curved(run, method, item):
    population = {
        "size": 330,
        "redraw": True,
        "variables": {"x": "uniform(low=1, high=11)", "z": "uniform(low=-1, high=1)", "y": item},
    }
    base = study(replicates=150, reference_replicates=3000, population=population, **HALF)
    base["response"]["y"]["score"] = "-0.3 * x"
    found = cell(
        run(base | {"methods": {"m": method | {"variance": {"estimator": "auto", "replicates": 20}}}}), "variance_rb"
    )
    assert abs(found.value) < 5 + 3 * found.mcse < 20


def test_an_exact_estimate_of_a_take_all_domain_covers(run):
    base = study(replicates=40, sample={"design": "pps", "proportional_to": "x", "size": 400})
    result = run(
        base | {"estimands": {"e": "mean(y, where=x > 11)"}, "methods": {"m": {"impute": "full", "variance": "auto"}}}
    )
    assert cell(result, "coverage").value == 100 and result.cautions.empty


def test_variances_are_the_same_however_the_replicates_are_cut_into_tasks(run, tmp_path):
    auto = {"variance": {"estimator": "auto", "replicates": 4}}
    methods = {"own": {"impute": plain_mean} | auto, "pmm": {"impute": "pmm", "model": "y ~ x"} | auto}
    base = study(sample={"design": "poisson", "size": 200}, methods=methods)
    run(base, replicates=7, out=tmp_path / "grown")
    grown, direct = run(base, replicates=18, out=tmp_path / "grown"), run(base, replicates=18)
    same(grown.replicates, direct.replicates)
    same(
        run(base | {"methods": {"pmm": methods["pmm"]}}, replicates=18).replicates,
        direct.replicates.query("method == 'pmm'"),
    )


def test_the_with_replacement_approximation_gets_a_caution_where_it_matters(run):
    sample = {"design": "pps", "proportional_to": "x", "size": 200, "approximation": "$approximation"}
    factors = {"N": [600, 30_000], "approximation": ["with_replacement", "hajek"]}
    cautions = run(one({"impute": "full", "variance": "auto"}, "$N", sample=sample, factors=factors)).cautions
    assert cautions[["N", "approximation"]].to_numpy().tolist() == [[600, "with_replacement"]]


def matched(method, x, y, score, estimand):
    variables = {"x": x, "z": "uniform(low=-1, high=1)", "y": y}
    return study(
        replicates=60,
        population={"size": 6000, "variables": variables},
        sample={"design": "srswor", "size": 300},
        response={"y": {"mechanism": "logistic", "score": score, "rate": 0.65}},
        estimands={"e": estimand},
        methods={"m": method | {"variance": "auto"}},
    )


def test_donors_to_one_side_get_a_caution_and_regression_removes_their_bias(run):
    setting = ("lognormal(meanlog=0, sdlog=1)", "5 + 2*x + normal()", "-0.6 * x", "mean(y)")
    cautioned, remedied = (run(matched(REGRESSION | {"impute": name}, *setting)) for name in ("pmm", "regression"))
    assert cautioned.cautions.caution.str.contains("to one side").any() and remedied.cautions.empty
    assert abs(cell(remedied, "bias").value) < 0.2 * abs(cell(cautioned, "bias").value)


def test_an_item_too_curved_for_its_neighbours_gets_a_caution(run):
    setting = ("uniform(low=1, high=11)", "3 * z * sin(x) + normal(sd=0.5)", "-0.2 * x", "mean(y, of='sample')")
    cautioned = run(matched({"impute": "nearest_neighbour", "model": "y ~ x + z"}, *setting))
    assert cautioned.cautions.caution.str.contains("too little noise").any()
    assert run(matched({"impute": "regression", "model": "y ~ z:sin(x)"}, *setting)).cautions.empty


@pytest.mark.parametrize(
    ("donors", "patterns", "biased"),
    [
        ("common", {"rr": 0.6, "mm": 0.4}, False),
        ("marginal", {"rr": 0.6, "mm": 0.4}, True),
        ("common", {"rr": 0.6, "rm": 0.2, "mm": 0.2}, True),
        ("hybrid", {"rr": 0.6, "mr": 0.2, "mm": 0.2}, True),
    ],
)
def test_a_correlation_gets_a_caution_just_where_its_donors_bias_it(run, donors, patterns, biased):
    result = run(
        one(
            {"impute": "hot_deck", "donors": donors},
            response={},
            response_patterns={"items": ["x", "y"], "probabilities": patterns},
            estimands={"r": "correlation(x, y)"},
        )
    )
    assert result.cautions.caution.str.contains("without regard").any() == biased == (cell(result, "rb").value < -8)


def test_a_wild_replicate_late_in_a_run_gets_a_caution():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"method": "m", "estimate": rng.normal(size=3000), "se": rng.uniform(0.8, 1.2, 3000)})

    def cautions():
        return simstudy.summarise(rows, estimate="estimate", truth=0.0, se="se").cautions

    assert cautions().empty
    rows.loc[[1700, 2900], ["estimate", "se"]] = [60.0, 70.0]
    assert [text.split(",")[0] for text in cautions().caution] == [
        "A few replicates carry most of the squared error",
        "A few replicates carry most of the mean variance",
    ]


@pytest.mark.parametrize("estimand", ["quantile(y, 0.5)", "mean(y > 7)"])
def test_auto_after_matching_is_right_where_the_item_levels_off_in_a_skewed_covariate(run, estimand):
    base = matched(REGRESSION | {"impute": "pmm"}, "lognormal(meanlog=0, sdlog=1)", "5 + 2*x + normal()", "0", estimand)
    result = run(base | {"reference_replicates": 2000}, replicates=200)
    found = cell(result, "variance_rb")
    assert abs(found.value) < 5 + 3 * found.mcse < 20 and result.cautions.empty


def test_a_product_and_a_hybrid_deck_with_a_third_item_get_the_caution_of_items_imputed_apart(run):
    base = one(
        {"impute": "hot_deck", "donors": "hybrid"},
        response={"amount": {"probability": "0.7"}},
        response_patterns={"items": ["x", "y"], "probabilities": {"rr": 0.6, "mm": 0.4}},
        estimands={"product": "mean(x * y)", "difference": "mean(y - x)", "third": "mean(amount)"},
    )
    assert run(base).cautions.estimand.tolist() == ["product"]


def test_the_variance_of_a_share_gets_a_caution_where_one_prediction_crosses_its_threshold_for_all(run):
    auto = {"variance": {"estimator": "auto", "replicates": 5}}
    for method, lumped in [({"impute": "mean"}, True), (REGRESSION, False)]:
        cautions = run(one(method | auto, replicates=5, estimands={"share": "mean(y > 22)"})).cautions
        assert cautions.caution.str.contains("share a prediction").any() == lumped
