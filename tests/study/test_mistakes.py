import pytest
from support import study

from simstudy import InputError

RATIO = {"impute": "ratio", "model": "y ~ x"}
SCORE = {"score": "response", "model": "~ x"}


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("replicats", 5, 'Did you mean "replicates"'),
        ("methods.m.varaince", "naive", 'Did you mean "variance"'),
        ("methods.m.impute", "regresion", 'Did you mean "regression"'),
        ("methods.m.model", "y ~ x2", 'unknown variable "x2"'),
        ("methods.m.model", "y ~ x + open('f')", 'unknown function "open"'),
        ("methods.m.model", "y ~ {x}", "not allowed in a formula"),
        ("methods.m.model", "y ~ x^2", "not a square"),
        ("methods.m.model", "x ~ k", 'no formula has "y"'),
        ("methods.m.response_model", {"classes_of": "y"}, "need cuts"),
        ("methods.m.response_model", {"classes_of": "y", "cuts": [3, 3]}, "increasing order"),
        ("methods.m.classes", {"classes_of": "x", "cuts": [3, 1]}, "increasing order"),
        ("methods.m.classes", SCORE | {"count": 61}, "more than the sample's 60 units"),
        ("methods.m.variance", "two_phase", "for calibrated_regression"),
        ("methods.m.model_variance", "x - 5", "not positive"),
        ("methods.m", RATIO | {"model": "y ~ x + k"}, "one covariate"),
        ("sample.size", 601, "more than the population's 600"),
        ("sample.size", "$n", 'unknown factor "$n"'),
        ("response.y.rate", 65, "less than or equal to 1"),
        ("response.y", {"probability": "x"}, "outside 0 to 1"),
        ("response.y", {"probability": "0.5 * logistic(a)", "solve_for": "a", "rate": 0.7}, "cannot reach"),
        ("population.variables.x", "gamma(shape=2, scale=-1)", "must be positive, not -1"),
        ("population.variables.x", "gamma(2, 1)", "gamma(shape=, scale=)"),
        ("population.variables.x", "__import__('os')", "unknown function"),
        ("population.variables.x", "(1).real", "not allowed"),
        ("population.variables.x", "9**9**9", "not a finite number"),
        ("population.variables.x", "-" * 400 + "1", "nested"),
        ("estimands.total", "total(g)", "holds text"),
        ("estimands.total", "total(y, where=g == 'z')", "no unit has"),
        ("estimands.total", "total(y, where=g == 1)", "compares text with a number"),
        ("factors.method", [1, 2], "cannot be called"),
        ("tables.main.measures", ["rrmes"], 'Did you mean "rrmse"'),
    ],
)
def test_a_mistake_is_named_with_its_place_before_any_work(run, tmp_path, key, value, cause):
    table = base = study()
    *parents, last = key.split(".")
    for parent in parents:
        table = table.setdefault(parent, {})
    table[last] = value
    with pytest.raises(InputError) as raised:
        run(base)
    assert str(raised.value).startswith(f"study: {key}") and cause in str(raised.value)
    assert not list(tmp_path.iterdir())


def test_a_design_with_a_lone_unit_is_refused_when_a_variance_is_asked_for(run):
    sample = {"design": "srswor", "strata": "g", "size": {"a": 9, "b": 9, "c": 1}}
    assert not run(study(sample=sample, methods={"m": {"impute": "full"}})).summary.failures.any()
    with pytest.raises(InputError, match="one sampled unit"):
        run(study(sample=sample, methods={"m": {"impute": "full", "variance": "naive"}}))


def test_gaps_in_a_used_column_are_counted_unless_dropped(run, tmp_path):
    (tmp_path / "frame.csv").write_text("x,y,avg.ed\n" + "1,2,NA\nNA,3,1\n2,5,2\n" * 40)
    population = {"file": tmp_path / "frame.csv"}
    with pytest.raises(InputError, match='"x" is missing in 40 rows'):
        run(study(population=population))
    assert set(run(study(population=population | {"drop_incomplete": ["x"]})).replicates.truth) == {280}
