"""A commented study that runs, on a generated population or on a user's file."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.files.column import DataTable
from simstudy.files.reading import OTHER_COLUMNS, Reading
from simstudy.language.expressions import quoted_name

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

{methods}
# A function of your own: def impute(sample, rng) returns the completed DataFrame.
# [methods.mine]
# impute = "my_methods.py:impute"
"""
FOR_NUMBERS = """[methods.mean]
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
"""
FOR_CATEGORIES = """[methods.hot_deck]
impute = "hot_deck"
variance = "auto"

[methods.logistic]
impute = "logistic"
model = {model}
imputations = 10
variance = "rubin"
"""
MAX_LEVELS = 50


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")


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


def _level_to_estimate(table: DataTable, item: str | None) -> str | float | None:
    """The commonest level of an item that is a category."""
    column = table.columns.get(item or "")
    if column is None or (column.numeric and column.levels is None):
        return None
    counts = column.values.value_counts()
    if not 2 <= len(counts) <= MAX_LEVELS:
        problem = f'"{item}" has {len(counts)} levels, and a category needs 2 to {MAX_LEVELS}'
        raise InputError(problem, "If it should hold numbers, look for stray text, or set --missing.", "--item")
    return counts.index.tolist()[0]


def _keys(reading: Reading) -> Iterator[str]:
    """Those of [population] that read the file in the same way."""
    for key in ("encoding", "separator", "decimal", "sheet"):
        if value := getattr(reading, key):
            yield f"{key} = {_quoted(value)}"
    if not reading.value_labels:
        yield "value_labels = false"
    lists = {name: f"[{', '.join(map(_quoted, markers))}]" for name, markers in reading.missing.items()}
    if list(lists) == [OTHER_COLUMNS]:
        yield f"missing = {lists[OTHER_COLUMNS]}"
    elif lists:
        by_column = ", ".join(f"{_quoted(name)} = {markers}" for name, markers in lists.items())
        yield f"missing = {{ {by_column} }}"


@dataclass
class DataFile:
    path: Path
    table: DataTable
    reading: Reading


def write_starter(path: Path, data: DataFile | None, item: str | None, covariate: str | None) -> None:
    y, x, size, population, level = "y", "x", 200, GENERATED, None
    if data:
        table = data.table.frame
        level = _level_to_estimate(data.table, item)
        as_numbers = table if level is None else table.assign(**{str(item): (table[item] == level).astype("Float64")})
        y, x = _choose(as_numbers, item, covariate)
        if (rows := len(table[[y, x]].dropna())) < 10:
            raise InputError(f'only {rows} rows have both "{y}" and "{x}"', place="--data")
        size = int(np.clip(rows // 4, 8, 200))
        lines = [f"file = {_quoted(Path(os.path.relpath(data.path, path.parent)).as_posix())}", *_keys(data.reading)]
        if gaps := [name for name in (y, x) if table[name].isna().any()]:
            lines.append(f"drop_incomplete = [{', '.join(map(_quoted, gaps))}]  # {len(table) - rows} rows have gaps")
        columns = [_quoted(str(name)) for name in table]
        lines += ["# Its columns:", *(f"#   {', '.join(columns[i : i + 6])}" for i in range(0, len(columns), 6))]
        population = "\n".join(lines) + "\n"
    elif item or covariate:
        raise InputError("--item and --covariate name columns of --data")
    texts = {"title": path.stem, "score": "0.8 * ({0} - mean({0})) / sd({0})".format(quoted_name(x))}
    texts["estimand"] = f"mean({quoted_name(y)})" if level is None else f"mean({quoted_name(y)} == {level!r})"
    methods = (FOR_NUMBERS if level is None else FOR_CATEGORIES).format(
        model=_quoted(f"{quoted_name(y)} ~ {quoted_name(x)}")
    )
    key = y if re.fullmatch(r"[A-Za-z0-9_-]+", y) else _quoted(y)
    text = STUDY.format(
        size=size, population=population, key=key, methods=methods, **{k: _quoted(v) for k, v in texts.items()}
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as target:
            target.write(text)
    except FileExistsError:
        raise InputError("this file exists, and is not written over", "Choose another name.", str(path)) from None
