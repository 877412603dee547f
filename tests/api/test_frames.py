"""DataFrames as populations and as real samples; files that plug-ins read; the folders of studies that are dicts."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal
from support import applied, same, study, unequal_sample

import simstudy
from simstudy import InputError


def frames():
    """The same data in plain types, and in pandas' own."""
    plain = unequal_sample().assign(
        k=[3.0, 1, 2, np.nan] * 15, g=["low", "high", "mid"] * 20, b=[1, 0, np.nan, 1, 0] * 12
    )
    typed = plain.astype({"k": "Int64", "y": "Float64", "b": "boolean", "d": bool, "N": "category"})
    typed["g"] = pd.Categorical(plain.g, ["mid", "unused", "low", "high"])
    return plain, typed.set_axis(pd.MultiIndex.from_arrays([["u", "v"] * 30, [7] * 60]))


def test_apply_keeps_the_index_and_the_types_and_leaves_the_frame_alone():
    plain, typed = frames()
    before = typed.copy(deep=True)
    methods = {"m": {"impute": "hot_deck", "classes": "g", "variance": "naive"}}
    analysis = {"estimands": {name: f"mean({name}, where=d == 1)" for name in "ykb"}, "methods": methods}
    result = simstudy.apply(analysis, typed, weights="w", fpc="N")
    same(result.estimates, simstudy.apply(analysis, plain, weights="w", fpc="N").estimates)
    assert_frame_equal(typed, before)
    done = result.completed
    assert (
        done.index.equals(typed.index) and done.dtypes[typed.columns].equals(typed.dtypes) and done.notna().all().all()
    )
    assert_frame_equal(done[typed.columns].mask(typed.isna().to_numpy()), typed)
    assert "as given" in result.cautions.caution[0] and "as given" in repr(result) and "<table" in result._repr_html_()


def test_whole_numbers_are_not_rounded_to_keep_their_type_and_several_files_are_stacked():
    _, typed = frames()
    method = {"impute": "regression", "model": "k ~ x", "imputations": 2}
    done = simstudy.apply({"estimands": {"e": "mean(k)"}, "methods": {"m": method}}, typed, weights="w").completed
    assert (done.k % 1 != 0).sum() == 30 and done.imputation.tolist() == [1] * 60 + [2] * 60


def test_a_categorical_column_is_a_factor_with_its_own_first_level():
    plain, typed = frames()
    typed["k"] = pd.Categorical(plain.k, [2, 1, 3])
    estimands = {"g": {"model": "x ~ g", "term": "glow"}, "k": {"model": "x ~ k", "term": "k3"}}
    found = simstudy.apply({"estimands": estimands, "methods": {"m": {"impute": "none"}}}, typed).estimates.estimate
    by_g, by_k = plain.x.groupby(plain.g).mean(), plain.x.groupby(plain.k).mean()
    assert found.tolist() == pytest.approx([by_g["low"] - by_g["mid"], by_k[3] - by_k[2]])


def test_apply_takes_a_path_and_names_its_own_arguments(tmp_path):
    unequal_sample().to_csv(tmp_path / "d.csv", index=False)
    analysis = {"estimands": {"e": "total(y)"}, "methods": {"m": {"impute": "mean"}}}
    found = simstudy.apply(analysis, tmp_path / "d.csv", weights="w")
    assert found.estimates.estimate.item() == pytest.approx(applied(unequal_sample(), {"impute": "mean"}).estimate)
    with pytest.raises(InputError, match="^weights: unknown"):
        simstudy.apply(analysis, unequal_sample(), weights="wt")
    with pytest.raises(InputError, match="two columns"):
        simstudy.apply(analysis, unequal_sample().rename(columns={"z": "x"}), weights="w")


def test_a_dataframe_is_a_population_like_its_file_and_a_change_in_it_is_seen(run, tmp_path):
    plain, typed = frames()
    plain.to_csv(tmp_path / "frame.csv", index=False)
    base = study(sample={"design": "srswor", "size": 20}, replicates=30)
    base["methods"]["m"] = {"impute": "regression", "model": "y ~ x + g + d"}

    def on(**population):
        return base | {"population": population | {"drop_incomplete": ["y"]}}

    result = run(on(data=typed), out=tmp_path / "out")
    assert_frame_equal(result.replicates, run(on(file=str(tmp_path / "frame.csv"))).replicates, rtol=1e-9)
    assert result.replay(3, study=on(data=typed))[0].estimate.item() == result.replicates.estimate[2]
    assert "DataFrame of 60 rows" in result.report().read_text(encoding="utf-8")
    with pytest.raises(InputError, match="study="):
        result.replay(3)
    doubled = run(on(data=typed.assign(y=2 * typed.y)), out=tmp_path / "out")
    np.testing.assert_allclose(doubled.replicates.estimate, 2 * run(on(data=typed)).replicates.estimate)


def test_studies_that_are_dicts_have_folders_of_their_own_and_resume(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = simstudy.run(study(replicates=5), client=client)
    others = [
        study(replicates=5, seed=4),
        study(replicates=5, methods={"m": {"impute": "mean"}}),
        study(replicates=5, title="T"),
    ]
    assert len({first.folder, *(simstudy.run(other, client=client).folder for other in others)}) == 4
    assert simstudy.run(study(replicates=9), client=client).folder == first.folder


def test_a_declared_file_is_read_from_its_copy_and_a_change_in_it_is_computed_again(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(
        "from pathlib import Path\nK = float((Path(__file__).parent / 'k.txt').read_text())\n"
        "def fill(sample, rng, table):\n"
        "    assert Path(table).is_absolute()\n"
        "    return sample.fillna({'y': K * float(Path(table).read_text())})"
    )
    Path("data").mkdir()
    methods = {"m": {"impute": "own.py:fill", "table": "data/v.txt"}}
    base = study(files=["k.txt", "data/v.txt"], methods=methods, estimands={"top": "quantile(y, 0.99)"}, replicates=2)
    for k, v in [(100, 2), (100, 3), (200, 3)]:
        Path("k.txt").write_text(str(k))
        Path("data/v.txt").write_text(str(v))
        assert run(base, out="out").replicates.estimate.tolist() == [k * v] * 2
    for name, words in [("absent.txt", "cannot read"), ("../k.txt", "not inside")]:
        with pytest.raises(InputError, match=words):
            run(base | {"files": [name]})


def test_long_identifiers_stay_apart_and_an_arrow_dictionary_is_a_category():
    data = unequal_sample().assign(k=np.arange(60) // 3, g=[1, 2, 5] * 20)
    analysis = {
        "estimands": {"e": "mean(y)"},
        "methods": {"m": {"impute": "regression", "model": "y ~ g", "variance": "naive"}},
    }
    dictionary = pd.arrays.ArrowExtensionArray(pa.array(data.g).dictionary_encode())
    odd = simstudy.apply(analysis, data.assign(k=data.k + 2**60, g=dictionary), weights="w", clusters="k")
    same(odd.estimates, simstudy.apply(analysis, data.astype({"g": "category"}), weights="w", clusters="k").estimates)


def test_a_scripts_own_classes_and_sets_have_the_same_digest_in_every_process():
    program = """
from simstudy.plugins.pickling import digest_of_object
NAMES = {"a", "b", "c", "d"}
class Fill:
    def __call__(self, name):
        return name in NAMES or name in {"w", "x", "y", "z"} or %s
print(digest_of_object(Fill()))
"""
    digests = [
        subprocess.check_output([sys.executable, "-c", program % value], env=os.environ | {"PYTHONHASHSEED": seed})
        for value, seed in [(1, "1"), (1, "2"), (2, "1")]
    ]
    assert digests[0] == digests[1] != digests[2]
