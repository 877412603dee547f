"""What R's numbers do not show: bad totals, hard bounds, and trimming on random weights."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from support import study

import simstudy
from simstudy import InputError

SEX = {"f": 610, "m": 590}
AGE = {"young": 360, "mid": 420, "old": 420}


def survey(seed=0, n=90):
    rng = np.random.default_rng(seed)
    columns = {"sex": rng.choice(list(SEX), n), "age": rng.choice(list(AGE), n), "code": rng.integers(1, 4, n)}
    columns |= {"x": rng.lognormal(2, 0.7, n), "w": rng.uniform(5, 20, n), "household": np.arange(n) // 3}
    return pd.DataFrame(columns | {"y": np.where(rng.random(n) < 0.8, rng.normal(size=n), np.nan)})


DATA = survey()


def calibrated(data=DATA, impute="calibration", **options):
    options = {"model": "~ sex + age"} | options if impute == "calibration" else options
    return simstudy.apply(
        {"estimands": {"e": "total(y)"}, "methods": {"m": {"impute": impute} | options}}, data, weights="w"
    )


@pytest.mark.parametrize(
    "totals",
    [
        {"sex": SEX, "age": {"young": 0.3, "mid": 0.35, "old": 0.35}},
        {"sex": {"f": 610}, "age": AGE},
        {"(Intercept)": 1200, "sex": {"m": 590 / 1200}, "age": {"mid": 420, "old": 420}},
    ],
)
def test_shares_and_levels_that_follow_from_the_rest_give_the_same_weights(totals):
    weights = calibrated(totals=totals).completed.m_weight
    np.testing.assert_allclose(weights, calibrated(totals={"sex": SEX, "age": AGE}).completed.m_weight)
    assert weights.groupby(DATA.age).sum().to_dict() == pytest.approx(AGE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"totals": {"sex": SEX, "age": AGE | {"old": 400}}}, "contradict.*sex to 1,200 and age to 1,180"),
        ({"totals": {"sex": SEX, "age": AGE, "(Intercept)": 1300}}, r"\(Intercept\) to 1,300"),
        ({"totals": {"sex": SEX, "age": {"young": 0.3, "mid": 0.3, "old": 0.3}}}, "age: the shares add up to 0.9"),
        ({"totals": {"sex": {"f": 0.5, "m": 0.5}}, "model": "~ sex"}, "size is not given"),
        ({"totals": {"x": 9000}, "model": "~ x"}, "size does not follow"),
        ({"totals": {"sex": SEX}}, '"ageyoung" is not given'),
        ({"totals": {"sex": SEX, "age": {"young": 360}}}, '"ageold" is not given'),
        ({"totals": {"sex": {"f": 1300}, "age": AGE}}, "above the population's 1,200"),
        ({"totals": {"sex": SEX, "age": AGE | {"olde": 5}}}, '"olde" has a total, but no unit'),
        ({"totals": {"sex": SEX, "agee": AGE}}, 'unknown term of the model "agee"'),
        ({"totals": {"sex": 1200, "age": AGE}}, "a total for each level"),
        ({"totals": {"sex": {"f": "610"}}}, "expected a number"),
        ({"totals": {"code": {"1": 400, "2": 400, "3": 400}}, "model": "~ code"}, r"(?s)no terms.*factor\(name\)"),
        (
            {
                "totals": {"sex": SEX, "age": AGE, "sex:age": {"f:old": 400, "m:old": 400, "f:mid": 200}},
                "model": "~ sex * age",
            },
            "age and sex:age contradict",
        ),
        ({"totals": "population"}, "known totals"),
        ({"totals": "absent.csv"}, "absent.csv: cannot read"),
        ({"distance": "logit"}, "finite bounds"),
        ({"instruments": "~ x"}, "2 columns, and need as many as the model's 4"),
        ({"impute": "trim", "bounds": [5, 1]}, "lower first"),
        ({"impute": "trim", "bounds": [0, "mean(x)"]}, 'only "weight"'),
    ],
)
def test_totals_and_bounds_that_have_no_meaning_are_named(options, message):
    with pytest.raises(InputError, match=message):
        calibrated(**options)


@pytest.mark.parametrize("distance", ["linear", "raking", "empirical_likelihood"])
def test_a_level_without_respondents_is_a_failure_that_names_it(distance):
    data = DATA.assign(y=DATA.y.where(DATA.age != "mid"))
    for totals in ("sample", {"sex": SEX, "age": AGE}):
        assert 'level "mid" of age' in calibrated(data, distance=distance, totals=totals).estimates.error[0]


def test_in_a_study_such_failures_are_counted(run):
    method = {"impute": "calibration", "model": "~ C(k < 2)", "distance": "raking", "totals": "population"}
    result = run(study(methods={"m": method}))
    failed = result.replicates.query("error != ''")
    assert 0 < len(failed) == result.summary.failures.max() < 200
    assert failed.error.str.contains('level "1" of k < 2').all()


@pytest.mark.parametrize("seed", range(4))
def test_bounds_fail_exactly_where_a_linear_programme_finds_no_weights(seed):
    rng, data = np.random.default_rng(seed), survey(seed).dropna()
    x = (
        np.array([np.ones(len(data)), data.sex == "f", data.age == "mid", data.age == "old", data.x])
        * data.w.to_numpy()
    )
    outcomes = set()
    for _ in range(12):
        target = x @ rng.lognormal(0, 0.5, len(data))
        totals = {
            "(Intercept)": target[0],
            "sex": {"f": target[1]},
            "age": {"mid": target[2], "old": target[3]},
            "x": target[4],
        }
        bounds = [rng.uniform(0.5, 0.99), rng.uniform(1.1, 2)]
        feasible = linprog(np.zeros(len(data)), A_eq=x, b_eq=target, bounds=[bounds] * len(data)).success
        outcomes.add(feasible)
        for distance in ("linear", "raking", "logit", "empirical_likelihood"):
            applied = calibrated(data, model="~ sex + age + x", totals=totals, distance=distance, bounds=bounds)
            if not feasible:
                assert f"within the bounds [{bounds[0]:g}, {bounds[1]:g}]" in applied.estimates.error[0]
                continue
            factors = applied.completed.m_weight / data.w
            np.testing.assert_allclose(x @ factors, target, rtol=1e-8)
            assert bounds[0] - 1e-12 <= factors.min() and factors.max() <= bounds[1] + 1e-12
    assert outcomes == {True, False}


@pytest.mark.parametrize("distance", ["linear", "raking", "empirical_likelihood"])
def test_weights_of_one_are_raised_to_a_whole_country(distance):
    totals = {
        name: {level: 2.5e5 * total for level, total in own.items()} for name, own in [("sex", SEX), ("age", AGE)]
    }
    weights = calibrated(DATA.assign(w=1.0), distance=distance, totals=totals).completed.m_weight
    assert weights.groupby(DATA.age).sum().to_dict() == pytest.approx(totals["age"], rel=1e-7)


def test_a_household_gets_one_weight_even_if_its_members_came_with_several():
    weights = calibrated(totals={"sex": SEX, "age": AGE}, distance="raking", same_within="household").completed.m_weight
    kept = weights[DATA.y.notna()]
    assert (kept.groupby(DATA.household).agg(np.ptp) < 1e-9).all()
    assert weights.groupby(DATA.sex).sum().to_dict() == pytest.approx(SEX)


def test_a_changed_file_of_totals_changes_the_run(run, tmp_path):
    method = {"impute": "calibration", "model": "~ g", "totals": str(tmp_path / "totals.csv")}
    given = study(methods={"m": method}, estimands={"a": "total(g == 'a')"}, replicates=3)
    for count in (300, 310):
        (tmp_path / "totals.csv").write_text(f"variable,level,total\ng,a,{count}\ng,b,180\ng,c,120\nunused,,5\n")
        np.testing.assert_allclose(run(given, out=tmp_path / "run").replicates.estimate, count)
    (tmp_path / "totals.csv").write_text("variable,level,total\ng,a,1\ng,a,2\n")
    with pytest.raises(InputError, match='row 2 gives a total of "g" for the second time'):
        run(given)


def trimmed_in_rounds(weights, low, high):
    while (outside := (weights < low - 1e-11) | (weights > high + 1e-11)).any():
        clipped = weights.clip(low, high)
        weights = clipped + ~outside * (weights - clipped).sum() / (~outside).sum()
    return weights


def test_trimming_is_the_limit_of_sharing_the_excess_in_rounds():
    rng = np.random.default_rng(0)
    for _ in range(30):
        data = pd.DataFrame({"y": 1.0, "w": rng.lognormal(2, 0.6, 50)})
        bounds = [data.w.mean() * rng.uniform(0.2, 0.8), data.w.mean() * rng.uniform(1.2, 2.5)]
        weights = calibrated(data, "trim", bounds=bounds).completed.m_weight
        np.testing.assert_allclose(weights, trimmed_in_rounds(data.w.to_numpy(), *bounds), rtol=1e-8)
    assert "mean weight lies outside the bounds" in calibrated(data, "trim", bounds=[0, 3]).estimates.error[0]


@pytest.mark.parametrize("model", ["~ sex", "~ sex + factor(code)"])
def test_known_totals_of_categories_that_only_respondents_have(model):
    responded = DATA.y.notna()
    data = DATA.assign(iv=1 * responded, sex=DATA.sex.where(responded), code=DATA.code.where(responded))
    totals = {"sex": SEX} | ({"code": {"1": 300, "2": 400, "3": 500}} if "code" in model else {})
    weights = calibrated(data, model=model, totals=totals, response="iv").completed.m_weight
    np.testing.assert_allclose(weights, calibrated(model=model, totals=totals).completed.m_weight)


@pytest.mark.parametrize("share", [0.4, 480])
@pytest.mark.parametrize("term", ["I(x > 8)", "big"])
def test_the_total_of_a_condition_may_be_a_share(term, share):
    data = DATA.assign(big=1 * (DATA.x > 8))
    for model in [f"~ {term}", "~ 0 + big"][: 1 + (term == "big" and share < 1)]:
        weights = calibrated(data, model=model, totals={term: share, "(Intercept)": 1200}).completed.m_weight
        assert weights[DATA.x > 8].sum() == pytest.approx(480)


def test_a_size_that_the_model_cannot_meet_is_refused():
    with pytest.raises(InputError, match="would meet the population's size"):
        calibrated(model="~ 0 + x", totals={"x": 9000, "(Intercept)": 1200})


def from_file(folder, rows, data=DATA, **options):
    (folder / "t.csv").write_text("\n".join(["variable,level,total", *rows.split()]))
    return calibrated(data, totals=str(folder / "t.csv"), **options)


@pytest.mark.parametrize(
    ("model", "rows", "message"),
    [
        ("~ code", "code,1,300 code,2,400 code,3,500", r"factor\(name\)"),
        ("~ sex", "(Intercept),,1200 sex,f,610 sxe,m,500", 'misspelt "sex"'),
        ("~ sex", "intercept,,1300 sex,f,610 sex,m,590", r'misspelt "\(Intercept\)"'),
        ("~ sex + x", "sex,f,610 sex,m,590 xx,,9000", "xx match no term"),
    ],
)
def test_a_file_of_totals_that_would_not_be_met_is_refused(tmp_path, model, rows, message):
    with pytest.raises(InputError, match=message):
        from_file(tmp_path, rows, model=model)


def test_a_file_of_totals_may_have_na_as_a_level_and_for_no_level(tmp_path):
    data = DATA.assign(age=DATA.age.map({"young": "NA", "mid": "None", "old": "EU"}))
    rows = "age,NA,360 age,None,420 age,EU,420 x,NA,9000 age2,a,700 age2,b,500 interest,,5"
    weights = from_file(tmp_path, rows, data, model="~ age + x").completed.m_weight
    assert weights.groupby(DATA.age).sum().to_dict() == pytest.approx(AGE) and weights @ DATA.x == pytest.approx(9000)
