import json
import tomllib
import unicodedata
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
from support import study

from simstudy.study.bundled import bundled_studies
from simstudy.study.registry import METHODS, VARIANCE_ESTIMATORS


def test_the_schema_takes_every_bundled_study_and_refuses_mistakes(command):
    schema = json.loads(command("schema")[1])
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    for path in bundled_studies().values():
        validator.validate(tomllib.loads(path.read_text(encoding="utf-8")))
    for mistake in [
        {"replicats": 5},
        {"methods": {"m": {"impute": "regresion"}}},
        {"methods": {"m": {"impute": "mean", "neighbours": 3}}},
        {"methods": {"m": {"impute": "mean", "variance": ["boot"]}}},
        {"response": {"y": {"mechanism": "uniform", "rate": 70}}},
        {"sample": {"design": "pps", "size": 9}},
    ]:
        assert validator.is_valid(study()) and not validator.is_valid(study(**mistake))


def test_the_listing_and_the_manual_name_every_method_and_option(command):
    pages = [Path(__file__).parents[2] / f"docs/{name}.md" for name in ("methods", "pipelines", "variances")]
    manual = "".join(page.read_text(encoding="utf-8") for page in pages)
    for name, part in (METHODS | VARIANCE_ESTIMATORS).items():
        listed = command(f"methods {name}")[1]
        assert f'"{name}"' in command("methods")[1] and f"`{name}`" in manual
        for option in part.model_fields:
            assert f"{option}: " in listed and f"`{option}" in manual


@pytest.mark.parametrize("flags", ["", "--data 'my frame.csv'", "--data 'my frame.csv' --item 'âge \"réel\"'"])
def test_a_new_study_runs_and_never_replaces_a_file(command, flags):
    x, noise = np.random.default_rng(0).normal(size=(2, 300))
    columns = {
        "id": np.arange(300),
        "net pay": 9 + x + noise,
        "avg.ed": np.where(noise > 2, np.nan, x),
        'âge "réel"': noise,
    }
    pd.DataFrame(columns).to_csv("my frame.csv", index=False)
    assert command(f"new studies/mine {flags}")[0] == 0
    path = Path("studies/mine.toml")
    saved_elsewhere = unicodedata.normalize("NFD", path.read_text(encoding="utf-8")).replace("\n", "\r\n")
    path.write_bytes(saved_elsewhere.encode("utf-16"))
    code, out, _ = command("run studies/mine.toml --replicates 20")
    assert code == 0 and "auto is" in out and "failed" not in out and command("new studies/mine")[0] == 2


def test_a_new_study_takes_a_categorical_item_and_the_markers(command):
    x = np.random.default_rng(0).normal(size=300)
    pd.DataFrame({"x": x, "status": pd.cut(x + np.sin(range(300)), 3, labels=["N/A", "it's", "no"])}).to_csv("a.csv")
    assert command("new mine --data a.csv --item status --missing ''")[0] == 0
    code, out, _ = command("run mine.toml --replicates 40")
    assert code == 0 and "logistic" in out and "drop_incomplete" not in Path("mine.toml").read_text()
