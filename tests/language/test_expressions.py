import numpy as np
import pytest

from simstudy import InputError
from simstudy.language.formulas import Formula
from simstudy.language.options import parse_expression
from simstudy.survey.population import Population


def evaluate(text, factors=None, size=1, **columns):
    expression = parse_expression(text, factors or {}, random=True)
    return expression.evaluate(columns, (1, size), np.random.default_rng(0))[0]


def test_a_factor_is_a_value_and_never_pasted_text():
    assert evaluate("$a ** 2", {"a": -3}) == 9
    assert evaluate("$a == '1 + 1'", {"a": "1 + 1"}) == 1


def test_names_may_hold_dots_and_spaces():
    assert evaluate("avg.ed + `net pay` * 1.5e1", **{"avg.ed": np.ones(1), "net pay": np.ones(1)}) == 16


@pytest.mark.parametrize(
    ("text", "mean", "variance"),
    [
        ("normal(mean=3, sd=2)", 3, 4),
        ("lognormal(mean=3, sd=1)", 3, 1),
        ("lognormal(meanlog=0, sdlog=0.5)", 1.1331, 0.3647),
        ("exponential(rate=0.5)", 2, 4),
        ("gamma(mean=2, variance=0.1)", 2, 0.1),
        ("uniform(low=1, high=7)", 4, 3),
        ("beta(a=1, b=3)", 0.25, 0.0375),
        ("bernoulli(p=0.2)", 0.2, 0.16),
        ("poisson(mean=5)", 5, 5),
        ("1 + t(df=10)", 1, 1.25),
        ("chisquare(df=3)", 3, 6),
        ("pareto(shape=10, scale=9)", 10, 1.25),
        ("categorical(levels=[0, 10], probabilities=[0.8, 0.2])", 2, 16),
        ("with_noise(normal(mean=5, sd=3), r2=0.75)", 5, 12),
    ],
)
def test_distributions_have_their_moments(text, mean, variance):
    values = evaluate(text, size=400_000)
    assert [values.mean(), values.var()] == pytest.approx([mean, variance], rel=0.02)


@pytest.mark.parametrize(
    ("text", "rank"),
    [("~ 1", 1), ("~ x - 1", 1), ("~ g", 3), ("~ g * log(x)", 6), ("~ 0 + g:x", 3), ("~ x + I(2*x) + I(x**2)", 3)],
)
def test_formulas_span_their_terms_without_aliases(text, rank):
    population = Population({"x": np.arange(1.0, 13)[None], "g": np.array([list("abc") * 4])}, (1, 12), [])
    assert len(population.basis(Formula(text, {}))) == rank


def test_numbers_with_a_stray_cell_do_not_pass_for_a_category():
    population = Population({"x": np.array([["1.5", "2", "#DIV/0!"]])}, (1, 3), [])
    with pytest.raises(InputError, match="#DIV/0!"):
        population.basis(Formula("~ x", {}))
    assert len(population.basis(Formula("~ C(x)", {}))) == 3


def test_functions_over_the_population_are_those_of_r():
    x = np.array([[3.0, 1, 3, 10]])
    assert evaluate("rank(x)", size=4, x=x).tolist() == [2.5, 1, 2.5, 4]
    assert evaluate("quantile(x, 0.9) + 100 * min(x) + 1000 * max(x)", size=4, x=x)[0] == pytest.approx(10107.9)


def test_a_run_of_variables_is_named_by_its_ends():
    columns = {f"x{k}": np.full((1, 1), 10.0**k) for k in (1, 2, 3)}
    assert evaluate("sum(x[1:$k])", {"k": 2}, **columns) == 110
    assert evaluate("dot([1, -2], x[2:3])", **columns) == -1900
    assert Formula("x2 ~ z * x[1:$k]", {"k": 3}).variables == ["z", "x1", "x3"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("y ~ 0 + x:I(x > 5)", ["x:I(x > 5)FALSE", "x:I(x > 5)TRUE"]),
        ("y ~ I(x > 5)", ["(Intercept)", "I(x > 5)TRUE"]),
        ("y ~ (x - 1) + z", ["x", "z"]),
        ("y ~ z + (0 + x)", ["z", "x"]),
        ("y ~ 0 + (x + 1)", ["(Intercept)", "x"]),
        ("y ~ y + x", ["(Intercept)", "x"]),
        ("y ~ 0 + y + x", ["x"]),
        ("y ~ (x + z)^2 - x:z", ["(Intercept)", "x", "z"]),
    ],
)
def test_a_formula_has_the_columns_of_r(text, names):
    population = Population({name: np.arange(12.0)[None] for name in "xz"}, (1, 12), [])
    assert population.coding(Formula(text, {})).names == names


@pytest.mark.parametrize(
    ("block", "correlations"),
    [
        ({}, [0, 0, 0]),
        ({"correlation": -0.3}, [-0.3, -0.3, -0.3]),
        ({"correlation": 0.6, "structure": "ar1"}, [0.6, 0.36, 0.6]),
        ({"correlation": [[1, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 1]]}, [0.5, 0, -0.2]),
        ({"each": "1 + 2 * normal()"}, [0, 0, 0]),
    ],
)
def test_a_block_of_variables_has_its_moments(run, block, correlations):
    block = {"count": 3} | block | ({} if "each" in block else {"mean": [0, 5, 1], "sd": 2})
    estimands = {pair: f"correlation(x{pair[0]}, x{pair[1]})" for pair in ("12", "13", "23")}
    base = {"population": {"size": 400_000, "variables": {"x": block}}, "sample": {"design": "srswor", "size": 5}}
    base |= {
        "estimands": estimands | {"mean": "mean(x3)", "square": "mean(x3**2)"},
        "methods": {"m": {"impute": "full"}},
    }
    truths = run(base, replicates=1).replicates.truth
    assert truths.tolist() == pytest.approx([*correlations, 1, 5], abs=0.01, rel=0.01)
