"""A commented study that runs, on a generated population or on a user's file."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError, unknown

GENERATED = """size = 5000               # or: file = "frame.csv"

[population.variables]    # in order; they may also add columns to a file
x = "gamma(shape=3, scale=2)"
y = "with_noise(20 + 2*x, r2=0.75)"
"""
STUDY = """title = {title}
seed = 1
replicates = 2000

[factors]                 # every combination of levels is a scenario
rate = [0.6, 0.8]         # a list is swept
n = {size:<21} # one value is a constant, which --set n=50,100 sweeps

[population]
{population}
[sample]
design = "srswor"         # census, poisson, pps, cluster, two_stage; any with strata = "column"
size = "$n"

[response.{key}]
mechanism = "logistic"    # uniform, probit, sources; or probability = "an expression"
score = {score}
rate = "$rate"            # the intercept is solved for this mean probability

[estimands]
mean = {estimand}  # total, ratio, correlation, quantile; each takes where=

# `simstudy methods` lists the methods and their options.
[methods.full]
impute = "full"           # the sample before nonresponse; RE is against the first method
variance = "auto"         # a valid estimator; a footnote says which

[methods.mean]
impute = "mean"

[methods.regression]
impute = "regression"
model = {model}
variance = "auto"

[methods.pmm]
impute = "pmm"
model = {model}
imputations = 10
variance = "auto"

# A function of your own: def impute(sample, rng) returns the completed DataFrame.
# [methods.mine]
# impute = "my_methods.py:impute"
"""


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")


def _name(column: str) -> str:
    plain = re.fullmatch(r"[^\W\d][\w.]*", column) and not re.fullmatch(
        "and|or|not|in|is|if|else|for|lambda|[CI]", column
    )
    return column if plain else f"`{column}`"


def _choose(table: pd.DataFrame, item: str | None, covariate: str | None) -> tuple[str, str]:
    """By default, the pair of numeric columns with the highest rank correlation that are not copies of each other."""
    numbers = table.select_dtypes("number").astype(float).head(20_000)
    usable = [name for name in numbers if numbers[name].nunique() > 1 and "`" not in name]
    for flag, name in [("--item", item), ("--covariate", covariate)]:
        if name is not None and name not in usable:
            raise unknown("numeric column", name, usable, flag)

    def identifies(values: pd.Series) -> bool:
        coded = re.search(r"(?i)(^|[^a-z])(id|label|code)$|num$", str(values.name))
        return bool(coded or (values.is_unique and (values.diff().dropna() == 1).all()))

    sound = [name for name in usable if not identifies(numbers[name]) and numbers[name].count() >= 0.8 * len(numbers)]
    sound = sound if len(set(sound) | ({item, covariate} - {None})) > 1 else usable
    strength = numbers[usable].rank().corr().abs().fillna(0)
    candidates = [(y, x) for y in ([item] if item else sound) for x in ([covariate] if covariate else sound) if x != y]
    if not candidates:
        raise InputError("a starter study needs two numeric columns that vary", place="--data")
    return max(candidates, key=lambda pair: (own := strength.loc[pair]) * (own < 0.9999))


@dataclass
class DataFile:
    path: Path
    table: pd.DataFrame
    reading: dict[str, Any]  # the options that it was read with


def write_starter(path: Path, data: DataFile | None, item: str | None, covariate: str | None) -> None:
    y, x, size, population = "y", "x", 200, GENERATED
    if data:
        table = data.table
        y, x = _choose(table, item, covariate)
        if (rows := len(table[[y, x]].dropna())) < 10:
            raise InputError(f'only {rows} rows have both "{y}" and "{x}"', place="--data")
        size = int(np.clip(rows // 4, 8, 200))
        settings = {"file": Path(os.path.relpath(data.path, path.parent)).as_posix()} | data.reading
        lines = [f"{key} = {_quoted(value)}" for key, value in settings.items()]
        if gaps := [name for name in (y, x) if table[name].isna().any()]:
            lines.append(f"drop_incomplete = [{', '.join(map(_quoted, gaps))}]  # {len(table) - rows} rows have gaps")
        columns = [_quoted(str(name)) for name in table]
        lines += ["# Its columns:", *(f"#   {', '.join(columns[i : i + 6])}" for i in range(0, len(columns), 6))]
        population = "\n".join(lines) + "\n"
    elif item or covariate:
        raise InputError("--item and --covariate name columns of --data")
    texts = {"title": path.stem, "score": "0.8 * ({0} - mean({0})) / sd({0})".format(_name(x))}
    texts |= {"estimand": f"mean({_name(y)})", "model": f"{_name(y)} ~ {_name(x)}"}
    key = y if re.fullmatch(r"[A-Za-z0-9_-]+", y) else _quoted(y)
    text = STUDY.format(size=size, population=population, key=key, **{k: _quoted(v) for k, v in texts.items()})
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as target:
            target.write(text)
    except FileExistsError:
        raise InputError("this file exists, and is not written over", "Choose another name.", str(path)) from None
