"""Names that the tables use too."""

import numpy as np
import pandas as pd
from support import study

import simstudy


def test_a_factor_called_first_keeps_its_levels_in_a_comparison_and_the_report(run):
    base = study(factors={"first": [30, 60]}, sample={"design": "srswor", "size": "$first"})
    base["methods"]["mean"] = {"impute": "mean"}
    result = run(base)
    biases = result.compare("m", "mean").query("measure == 'bias'")
    assert biases["$first"].tolist() == [30, 60]
    np.testing.assert_allclose(biases["first"], result.summary.query("measure == 'bias' and method == 'm'").value)
    assert "clearly" in result.report().read_text(encoding="utf-8")


def test_a_factor_called_sd_keeps_its_levels_in_a_check(client, tmp_path):
    (tmp_path / "cells.csv").write_text("sd,measure,published\n1,rb,0.0\n2,rb,0.0\n")
    base = study(factors={"sd": [1, 2]}, published={"cells": str(tmp_path / "cells.csv"), "populations": 5})
    base["population"]["variables"]["y"] = "50 + x + normal(sd=$sd)"
    cells = simstudy.check(base, client=client).cells
    assert cells["$sd"].tolist() == ["1", "2"] and (cells["sd"] < 0.5).all()


def test_a_factor_called_imputation_keeps_its_levels_in_a_completed_file():
    data = pd.DataFrame({"x": range(1, 9), "y": [1, 3, 2, 5, np.nan, 6, 9, 7], "w": 2.0})
    method = {"impute": "$imputation", "model": "y ~ x", "imputations": 2}
    base = {"factors": {"imputation": ["pmm", "regression"]}, "estimands": {"e": "mean(y)"}, "methods": {"m": method}}
    copies = simstudy.apply(base, data, weights="w").completed[["$imputation", "imputation"]].drop_duplicates()
    assert copies.to_numpy().tolist() == [["pmm", 1], ["pmm", 2], ["regression", 1], ["regression", 2]]


def test_a_variable_called_true_is_a_predictor_of_a_chain(run):
    def estimates(name):
        data = pd.DataFrame({name: np.arange(200.0), "y": np.arange(200.0) + np.sin(range(200))})
        methods = {"m": {"impute": "chained", "variables": [name, "y"]}}
        response = {"y": {"mechanism": "uniform", "rate": 0.7}}
        return run(study(population={"data": data}, response=response, methods=methods, replicates=20)).replicates

    assert estimates("true").estimate.tolist() == estimates("x").estimate.tolist()
