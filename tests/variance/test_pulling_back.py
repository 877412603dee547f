"""Random pipelines of smooth steps. The derivative is taken by running each again, with one unit's count changed."""

import numpy as np
import pandas as pd
import pytest
from support import real

from simstudy.methods.derivative import Form
from simstudy.variance.linearisation.terms import linearise

N = 160
ESTIMANDS = [
    "total(y)",
    "mean(y, where=g == 'a')",
    "ratio(y - 2*x, z)",
    "mean(y, where=d == 1) - mean(y, where=d == 0)",
    "log(total(y, where=g == 'b') / total(x)) * sqrt(mean(z))",
    {"model": "y ~ z + g", "term": "z"},
    "correlation(z, v)",
]


def office_sample(rng):
    """Whole households fail a contact and then an interview, and x and y go missing on top."""
    household = np.sort(rng.integers(70, size=N))
    z, v = rng.gamma(4, 1, N), rng.normal(size=N)
    g, d = rng.choice(["a", "b", "c"], N), 1.0 * (rng.random(N) < 0.5)
    x = 3 + 2 * z + rng.gamma(2, 1, N)
    y = 5 + x * (1 + (g == "a")) + 3 * d + v + rng.normal(size=N) * np.sqrt(x)
    contact = (rng.random(70) < 0.9)[household]
    interview = contact & (rng.random(N) < 1 / (1 + np.exp(-0.8 - 0.2 * z)))
    columns = {"household": household, "z": z, "v": v, "g": g, "d": d, "w": rng.uniform(5, 25, N)}
    columns |= {"contact": 1.0 * contact, "interview": np.where(contact, interview, np.nan)}
    columns["u"] = np.where(interview, z + rng.normal(size=N) / 2, np.nan)  # only the interview gives it
    columns["x"] = np.where(interview & (rng.random(N) < 0.85), x, np.nan)
    columns["y"] = np.where(interview & (rng.random(N) < 0.6 + 0.2 * d), y, np.nan)
    size = float(columns["w"].sum())
    totals = {"g": {"a": 0.35, "b": 0.33, "c": 0.32}, "(Intercept)": size, "z": 4.05 * size, "x": 13 * size}
    return pd.DataFrame(columns), totals


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def propensity(rng, covariate):
    model = pick(rng, f"~ {covariate}", f"~ log({covariate}) + g", "uniform", {"classes_of": "g"})
    return {"step": "propensity_weighting", "response_model": model, "fit_weights": pick(rng, "design", "equal")}


def calibration(rng, covariate, totals, instrument=None):
    step = {"step": "calibration", "model": f"~ g + {covariate}"}
    step |= pick(
        rng,
        {},
        {"distance": "raking"},
        {"distance": "empirical_likelihood"},
        {"distance": "logit", "bounds": [0.2, 6]},
        {"distance": "raking", "bounds": [0.9, 6]},
    )
    step |= pick(rng, {}, {}, {"same_within": "household"})
    step |= {"instruments": f"~ g + {instrument}"} if instrument and "bounds" not in step and rng.random() < 0.4 else {}
    known = {name: totals[name] for name in ("g", "(Intercept)", covariate)}
    return step | pick(rng, {}, {"totals": known})


def imputation(rng, item, covariate):
    step = pick(
        rng,
        {"step": "ratio", "model": f"{item} ~ {covariate}"},
        {"step": "regression", "model": f"{item} ~ {covariate} + g"},
        {"step": "regression", "model": f"{item} ~ poly({covariate}, 2)", "model_variance": f"sqrt({covariate})"},
        {"step": "regression", "model": f"{item} ~ {covariate}", "classes": "d"},
        {"step": "mean", "model": f"{item} ~ 1", "classes": "g"},
    )
    response = {"response_model": f"~ {covariate} + d"}
    adjusted = [response | {"bias_adjusted": True, "fit_weights": "design"}] * (item == "y")
    return step | pick(rng, {}, {"fit_weights": "equal"}, response, *adjusted)


def random_pipeline(rng, totals):
    def weighting(covariate, instrument=None):
        return pick(rng, propensity(rng, covariate), calibration(rng, covariate, totals, instrument), {"step": "none"})

    def sometimes(step):
        return [step] * (rng.random() < 0.5)

    trim = {"step": "trim", "bounds": pick(rng, [0, 28], [9, np.inf], [10, 27])}
    steps = [
        weighting("z") | {"response": "contact"},
        *sometimes(trim),
        weighting("z", "u") | {"response": "interview"},
    ]
    steps += [*sometimes(calibration(rng, "z", totals, "u")), imputation(rng, "x", "z")]
    steps += sometimes(calibration(rng, "x", totals, "z"))
    last = pick(rng, imputation(rng, "y", "x"), imputation(rng, "y", "x"), weighting("x"))
    return [*steps, last, *sometimes({"step": "trim", "bounds": [4, 60]})]


def random_lines(rng):
    """Lines for each stage, among built-in steps."""
    interview = pick(
        rng,
        ["c = fit(contact * interview ~ log(z), family='binomial')", "weight = weight * contact * interview / c"],
        ["r = contact * interview", "c = solve(r * exp(c) - 1, ~ u, against = ~ z)", "weight = weight * r * exp(c)"],
        ["weight = weight * contact / mean(contact, weighted=false)", propensity(rng, "z") | {"response": "interview"}],
    )
    for_x = pick(
        rng,
        [imputation(rng, "x", "z")],
        ["a = fit(x ~ z + g, family='poisson')", "x = where(observed(x), x, a)"],
        ["x = where(observed(x), x, z * ratio(x, z, where=observed(x)))"],
    )
    model = pick(
        rng,
        "m = fit(y ~ x + g)",
        "m = fit(y ~ log(x) + p, weights=weight * (1 - p) / p)",
        "m = fit(y ~ x, weights=1 / x, where=z > 1.5)",
        "m = solve((y - m) / sqrt(40 + (y - m)**2), ~ x, where=observed(y), weights=design_weight, start=x)",
    )
    for_y = pick(
        rng,
        ["y = m + observed(y) * (y - m) / maximum(p, 0.1)"],
        ["y = where(observed(y), y, m + mean(y - m, where=observed(y)))"],
        [{"step": "regression", "model": "y ~ m + z"}],
        [
            "weight = weight * observed(y) / p",
            "weight = weight * total(m, weighted=false, where=observed(y)) / total(m)",
        ],
        [{"step": "calibration", "model": "~ m + g", "distance": "raking"}],
    )
    return [*interview, *for_x, "p = fit(observed(y) ~ x + d, family='binomial')", model, *for_y]


def terms_and_derivatives(data, pipeline, estimand):
    """None where the method fails on this sample."""
    applied = real(data, {"pipeline": pipeline, "variance": "linearised"}, estimand)
    (procedure,) = applied.study.scenarios[0].procedures
    completed = procedure.complete(applied.sample)
    with np.errstate(all="ignore"):
        if np.isnan(completed.estimates()).any():
            return None
        terms = linearise(completed, completed.estimands[0], Form(corrected=False)).terms[0]
        step = 1e-5 * np.eye(len(data))
        above, below = (procedure.complete(applied.sample.reweighted(0, 1 + s)).estimates()[0] for s in (step, -step))
    return terms, (above - below) / 2e-5


@pytest.mark.parametrize("seed", range(8))
def test_the_linearised_values_of_a_random_pipeline_are_its_derivatives(seed):
    rng = np.random.default_rng(seed)
    compared = 0
    for estimand in ESTIMANDS * 2:
        data, totals = office_sample(rng)
        pipeline = random_pipeline(rng, totals)
        if not isinstance(estimand, str) or estimand.startswith(("ratio", "corr")):
            pipeline = [{key: own for key, own in step.items() if key != "bias_adjusted"} for step in pipeline]
            pipeline = [
                step | {"fit_weights": "odds"} if "model" in step and "response_model" in step else step
                for step in pipeline
            ]
        if found := terms_and_derivatives(data, pipeline, estimand):
            terms, derivatives = found
            np.testing.assert_allclose(terms, derivatives, atol=2e-5 * np.abs(derivatives).max(), err_msg=str(pipeline))
            compared += 1
    assert compared >= 10


@pytest.mark.parametrize("seed", range(4))
def test_the_linearised_values_of_random_lines_are_their_derivatives(seed):
    rng = np.random.default_rng(seed)
    compared = 0
    for estimand in ESTIMANDS * 2:
        data, lines = office_sample(rng)[0], random_lines(rng)
        if found := terms_and_derivatives(data, lines, estimand):
            terms, derivatives = found
            np.testing.assert_allclose(terms, derivatives, atol=2e-5 * np.abs(derivatives).max(), err_msg=str(lines))
            compared += 1
    assert compared >= 10


def test_a_ratio_on_an_imputed_covariate_that_can_be_zero():
    data, _ = office_sample(np.random.default_rng(1))
    data.loc[data.x < 9, "x"] = 0.0
    pipeline = [{"step": "none", "response": "contact == 1 and interview == 1"}, {"step": "mean", "model": "x ~ 1"}]
    terms, derivatives = terms_and_derivatives(data, [*pipeline, {"step": "ratio", "model": "y ~ x"}], "total(y)")
    np.testing.assert_allclose(terms, derivatives, atol=1e-7 * np.abs(derivatives).max())


@pytest.mark.parametrize("estimand", ["total(wage)", "mean(wage, where=g == 'a')"])
@pytest.mark.parametrize("last", [{"step": "ratio", "model": "wage ~ z"}, {"step": "calibration", "model": "~ z"}])
def test_steps_on_all_units_and_steps_within_a_scope(estimand, last):
    data, totals = office_sample(np.random.default_rng(2))
    data["wage"] = data.y.where(data.d == 1)
    raking = {
        "step": "calibration",
        "model": "~ g",
        "distance": "raking",
        "response": "contact == 1 and interview == 1",
    }
    pipeline = [
        raking | {"totals": {name: totals[name] for name in ("g", "(Intercept)")}},
        last,
        {"step": "trim", "bounds": [0, 36]},
    ]
    applied = real(data, {"pipeline": pipeline}, estimand, scope={"wage": "d == 1"})
    (procedure,) = applied.study.scenarios[0].procedures
    ((key, part),) = procedure.by_scope(applied.sample.reference).items()
    sample = part.sample_within(applied.sample, key)
    completed = part.complete(sample)
    step = 1e-5 * np.eye(N)
    above, below = (part.complete(sample.reweighted(0, 1 + s)).estimates()[0] for s in (step, -step))
    terms = linearise(completed, completed.estimands[0], Form(corrected=False)).terms[0]
    np.testing.assert_allclose(terms, (above - below) / 2e-5, atol=1e-6 * np.abs(terms).max())
    assert np.count_nonzero(terms[data.d == 0]) > 40
