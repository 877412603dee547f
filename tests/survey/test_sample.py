import numpy as np
import pytest
from support import real, unequal_sample

from simstudy.language.formulas import Formula

DATA = unequal_sample().assign(g=list("abc") * 20)


def sample_of(data):
    return real(data, {"impute": "complete_cases", "variables": list(data)}).sample


@pytest.mark.parametrize("terms", ["x", "x * z + I(x**2)", "log(x):g + z", "0 + g + x"])
def test_a_fit_on_current_values_equals_one_on_a_population_that_has_them(terms):
    changes = {"x": np.sqrt(DATA.x) + 1, "g": DATA.g.replace("c", "a")}
    columns = {"x": changes["x"].to_numpy()[None], "g": changes["g"].to_numpy(str)[None]}
    method = {"impute": "regression", "model": f"y ~ {terms}"}
    given = real(DATA, method)
    completed = given.study.scenarios[0].procedures[0].complete(given.sample.with_values(columns))
    np.testing.assert_allclose(completed.columns["y"][0], real(DATA.assign(**changes), method).completed().y, rtol=1e-9)


def test_an_item_with_current_values_is_complete_and_can_predict():
    sample = sample_of(DATA)
    filled = np.nan_to_num(sample.column("y"), nan=7.0)
    current = sample.with_values({"y": filled}).reweighted(0, np.ones((2, len(DATA))))
    assert "y" not in current.response and np.isnan(sample.column("y")).any()
    np.testing.assert_allclose(current.features(Formula("~ I(2 * y)", {}))[:, 0], np.tile(2 * filled, (2, 1)))


def test_formulas_without_a_changed_variable_keep_the_populations_matrix():
    sample, formula = sample_of(DATA), Formula("~ z + g", {})
    assert (sample.with_values({"x": sample.column("z")}).matrix(formula) == sample.matrix(formula)).all()


def test_an_imputed_level_that_the_population_lacks_leaves_the_terms_undefined():
    current = sample_of(DATA).with_values({"g": np.full((1, len(DATA)), "new")})
    current.matrix(Formula("~ g", {}))
    assert current.undefined_terms.all()
