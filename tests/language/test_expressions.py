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
