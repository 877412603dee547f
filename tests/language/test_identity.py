import pytest
from support import study

from simstudy.language.identity import digest_of, identity
from simstudy.language.options import choose, parse_expression
from simstudy.methods.imputation.regression import Regression
from simstudy.runner.plan import make_plan
from simstudy.study.registry import METHODS


def digests(**changes):
    (layout,) = make_plan(study(**changes)).layouts()
    return layout.source, layout.procedures


def test_renaming_a_class_or_adding_an_option_leaves_an_identity_alone():
    class Renamed(Regression):
        added_later: int = 3

    settings = {"model": "y ~ x", "residuals": "random"}
    assert Renamed.parse(settings, {}).key == Regression.parse(settings, {}).key
    assert Renamed.parse(settings | {"added_later": 4}, {}).key != Regression.parse(settings, {}).key


def test_the_order_of_keys_the_spacing_and_a_stated_default_do_not_matter():
    method = {"response_model": "~x", "residuals": "none", "model": "y~x", "impute": "regression"}
    assert digests(methods={"m": method}) == digests()


def test_methods_with_the_same_options_differ():
    names = ["regression", "ratio", "pmm", "nearest_neighbour", "calibrated_regression", "maximum_likelihood"]
    assert len({choose(METHODS, "impute", {"impute": name, "model": "y ~ x"}, {}).key for name in names}) == len(names)


@pytest.mark.parametrize(("first", "second"), [("`a + b`", "a + b"), ("$k ** 2", "-1 ** 2"), ("x == 1", "x == '1'")])
def test_expressions_that_print_alike_differ(first, second):
    assert parse_expression(first, {"k": -1}).key != parse_expression(second, {}).key


@pytest.mark.parametrize(
    "changes",
    [
        {"seed": 4},
        {"level": 0.9},
        {"sample": {"design": "poisson", "size": 60}},
        {"response": {"y": {"mechanism": "probit", "score": "0.2 * x", "rate": 0.7}}},
        {"estimands": {"total": "mean(y)"}},
        {"estimands": {"total": "total(y, where=g == 'a')"}},
        {"estimands": {"total": "total(y, of='sample')"}},
    ],
)
def test_each_setting_that_decides_a_number_is_in_the_identity(changes):
    assert digests(**changes) != digests()


def test_the_order_of_a_table_matters_and_an_unknown_object_is_refused():
    assert digest_of({"x": 1, "y": 2}) != digest_of({"y": 2, "x": 1})
    with pytest.raises(TypeError, match="no canonical form"):
        identity(object())
