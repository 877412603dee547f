"""In a census the whole variance is that of nonresponse. Two items have nearly the same errors, so cross terms show."""

import pytest


def fill(item, terms):
    return [f"m = fit({item} ~ {terms})", f"{item} = where(observed({item}), {item}, m)"]


Y, Z = ({"step": "regression", "model": f"{item} ~ x"} for item in "yz")
Z_ON_Y = {"step": "regression", "model": "z ~ y + x"}
WEIGHTING = {"step": "propensity_weighting", "response": "interview", "response_model": "uniform"}
PIPELINES = {
    "on an imputed item": [Y, Z_ON_Y],
    "calibrated to an imputed item": [Y, {"step": "calibration", "model": "~ y + x"}],
    "calibrated after imputing": [Y, {"step": "calibration", "model": "~ x"}],
    "weighting between": [Y, WEIGHTING, Z],
    "weighting last": [Y, Z, WEIGHTING],
    "one item at random": [{"step": "hot_deck", "items": ["y"]}, Z],
    "lines on an imputed item": [*fill("y", "x"), *fill("z", "y + x")],
    "lines on complete units": [*fill("y", "x"), *fill("z", "y + x, where=observed(y)")],
    "lines after a step": [Y, *fill("z", "y + x")],
    "lines that weight": [*fill("y", "x"), "weight = weight * observed(z) / mean(observed(z))"],
}


def uniform(rate, *items):
    return {"mechanism": "uniform", "rate": rate} | ({"items": list(items)} if items else {})


@pytest.mark.parametrize(
    "response",
    [
        {"interview": uniform(0.6, "y", "z"), "module": uniform(0.7, "y", "z")},
        {"interview": uniform(0.6, "z"), "module": uniform(0.7, "y", "z")},
        {"interview": uniform(0.6, "y", "z"), "y": uniform(0.6)},
        {"interview": uniform(0.7, "y", "z"), "y": uniform(0.6), "z": uniform(0.6)},
    ],
    ids=["together", "z more often", "y more often", "apart"],
)
def test_the_variance_is_the_mean_square_error_however_the_items_go_missing(run, response):
    variables = {"x": "gamma(shape=4, scale=5)", "y": "90 + 2 * x + normal(sd=20)", "z": "x + y + normal(sd=5)"}
    replicates = run(
        {
            "replicates": 1500,
            "population": {"size": 300, "redraw": True, "variables": variables},
            "sample": {"design": "census"},
            "response": response,
            "estimands": {"sum": "total(y + z)", "difference": "total(z) - total(y)"},
            "methods": {label: {"pipeline": steps, "variance": "auto"} for label, steps in PIPELINES.items()},
        }
    ).replicates
    replicates = replicates.assign(square=(replicates.estimate - replicates.truth) ** 2)
    means = replicates.groupby(["method", "estimand"], observed=True)[["variance", "square"]].mean()
    assert len(means) == 2 * len(PIPELINES)
    # A mean of 1,500 squares has a relative SE of 3.7%.
    assert list(means.variance / means.square) == pytest.approx([1] * len(means), abs=0.13)


@pytest.mark.parametrize("sample", [{"design": "census"}, {"design": "srswor", "size": 200}], ids=["census", "srswor"])
def test_lines_may_say_who_responds_by_a_stage(run, sample):
    """It is a subsample of fixed size, which a Poisson variance would overstate many times."""
    share = 100 / sample.get("size", 300)
    pipelines = {
        "imputed": ["m = fit(y ~ x)", "y = where(s == 1, y, m)"],
        "adjusted": ["m = fit(y ~ x)", f"y = m + s * (y - m) / {share}"],
        "expanded": [f"weight = weight * s / {share}"],
        "by a gap": ["p = fit(observed(y) ~ 1)", "q = where(s, p, y)", "weight = weight * observed(y) / q"],
    }
    variables = {"x": "gamma(shape=4, scale=5)", "y": "90 + 2 * x + normal(sd=20)"}
    given = {"replicates": 1500, "population": {"size": 300, "redraw": True, "variables": variables}, "sample": sample}
    given |= {
        "response": {"s": {"items": ["y"], "mechanism": "subsample", "size": 100}},
        "estimands": {"t": "total(y)"},
    }
    rows = run(given | {"methods": {k: {"pipeline": v, "variance": "auto"} for k, v in pipelines.items()}}).replicates
    means = rows.assign(square=(rows.estimate - rows.truth) ** 2).groupby("method", observed=True).mean(True)
    assert list(means.variance / means.square) == pytest.approx([1] * len(pipelines), abs=0.13)
