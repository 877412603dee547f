"""Running drawn studies through the public interface, and counting faults without a caution and the reverse.

The limits are the audit's own, so that a change in the product cannot move them.
"""

import json
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import simstudy
from benchmarks.audit.drawn_studies import draw_study
from simstudy.cluster.clients import embedded

MAX_RB = 10  # percent
LEAST_COVERAGE, MOST_COVERAGE = 92, 98  # of a 95% interval
MAX_BIAS_SHARE = 0.05  # of the MSE
MAX_NEEDLESS, LEAST_AUTO = 0.10, 0.95
ESTIMATE = ["method", "estimand"]
CELL = [*ESTIMATE, "variance_estimator"]
SHOWN = ["study", "design", "fraction", "item", *CELL, "variance_rb", "variance_rb_mcse", "coverage", "unbiased"]


@dataclass(frozen=True)
class Outcome:
    """A study's cells, or why it has none."""

    number: int
    cells: pd.DataFrame | None = None
    refusal: str = ""
    crash: str = ""


def run_study(seed: int, number: int) -> Outcome:
    """The rules alone are the cautions of a run of one sample, which can measure nothing."""
    study, start = draw_study(seed, number), time.process_time()
    try:
        with embedded(1) as client, tempfile.TemporaryDirectory() as folder:
            one_sample = study | {"replicates": 1, "populations": 1, "reference_replicates": 0}
            rules = simstudy.run(one_sample, out=Path(folder, "rules"), client=client)
            result = simstudy.run(study, out=Path(folder, "run"), client=client)
            cells = figures(result.summary).merge(_choices(result.folder), "left", CELL)
    except simstudy.InputError as error:
        return Outcome(number, refusal=str(error))
    except Exception as error:
        return Outcome(number, crash=repr(error))
    cells = with_cautions(with_cautions(cells, result.cautions, "caution"), rules.cautions, "rule")
    described = pd.DataFrame({"study": number, **study["factors"]}, index=cells.index)
    return Outcome(number, judged(described.join(cells)).assign(seconds=time.process_time() - start))


def figures(summary: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell, from a run's summary."""

    def measure(name: str, keys: list[str], *more: str) -> pd.DataFrame:
        rows = summary.loc[summary["measure"] == name, [*keys, "value", "mcse", *more]].drop_duplicates(keys)
        return rows.rename(columns={"value": name, "mcse": f"{name}_mcse"})

    cells = measure("variance_rb", CELL, "replicates", "failures").merge(measure("coverage", CELL), "left", CELL)
    return cells.merge(measure("bias", ESTIMATE), "left", ESTIMATE).merge(measure("mse", ESTIMATE), "left", ESTIMATE)


def _choices(folder: Path) -> pd.DataFrame:
    """What `auto` chose, which the manifest keeps beside the cautions."""
    remarks = json.loads((folder / "manifest.json").read_text(encoding="utf-8"))["remarks"]
    rows = [[*cell, text] for kind, *cell, text in remarks if kind == "choice"]
    return pd.DataFrame(rows, columns=[*CELL, "chosen"]).drop_duplicates(CELL)


def with_cautions(cells: pd.DataFrame, cautions: pd.DataFrame, name: str) -> pd.DataFrame:
    """Adds the texts on each cell's variance as `name`, and those on its estimate as `estimate_<name>`."""
    on_estimate = cautions["variance_estimator"] == ""
    for column, rows, keys in [(name, ~on_estimate, CELL), (f"estimate_{name}", on_estimate, ESTIMATE)]:
        texts = cautions[rows].groupby(keys)["caution"].agg(" | ".join).to_dict()
        cells = cells.assign(**{column: [texts.get(key) for key in cells[keys].itertuples(index=False, name=None)]})
    return cells


def judged(cells: pd.DataFrame) -> pd.DataFrame:
    """A measure that is undefined makes a cell neither off nor fine, and is not within the bound."""
    size, bound = cells["variance_rb"].abs(), MAX_RB + 3 * cells["variance_rb_mcse"]
    off = (size > bound) | (cells["coverage"] + 3 * cells["coverage_mcse"] < LEAST_COVERAGE)
    fine = (size <= MAX_RB) & cells["coverage"].between(LEAST_COVERAGE, MOST_COVERAGE)
    return cells.assign(
        verdict=np.select([off, fine], ["off", "fine"], "undecided"),
        within=size <= bound,
        unbiased=cells["bias"] ** 2 < MAX_BIAS_SHARE * cells["mse"],
    )


def missed(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """The cells that are clearly off, with nothing said of their variance or of their estimate."""
    return cells[(cells["verdict"] == "off") & cells[name].isna() & cells[f"estimate_{name}"].isna()]


def needless(cells: pd.DataFrame, name: str) -> pd.Series:
    """For each marked cell, whether it is fine."""
    return cells.loc[cells[name].notna(), "verdict"] == "fine"


def auto_within(cells: pd.DataFrame) -> pd.Series:
    """For each cell of `auto` whose estimate is unbiased, whether its variance RB is within the bound."""
    return cells.loc[(cells["variance_estimator"] == "auto") & cells["unbiased"], "within"]


def passes(cells: pd.DataFrame) -> bool:
    noisy, unreliable = needless(cells, "caution").mean() >= MAX_NEEDLESS, auto_within(cells).mean() < LEAST_AUTO
    return not (len(missed(cells, "caution")) or noisy or unreliable)


def report(cells: pd.DataFrame) -> Iterator[str]:
    def share(hits: pd.Series) -> str:
        return f"{hits.sum()} of {len(hits)}" + (f" ({hits.mean():.1%})" if len(hits) else "")

    count = cells["verdict"].value_counts().reindex(["off", "fine", "undecided"], fill_value=0)
    yield f"Cells: {len(cells)}; {count['off']} clearly off, {count['fine']} fine, {count['undecided']} undecided"
    for title, name in [("In a run", "caution"), ("By the rules alone", "rule")]:
        yield f"{title}:"
        yield f"  Clearly off without a caution: {len(missed(cells, name))}"
        yield f"  Marks that are on fine cells: {share(needless(cells, name))}"
        yield f"  Fine cells among those with a caution on the estimate: {share(needless(cells, f'estimate_{name}'))}"
    yield f"auto within {MAX_RB}% plus 3 MCSE, where the estimate is unbiased: {share(auto_within(cells))}"
    yield f"Median MCSE of the variance RB: {cells['variance_rb_mcse'].median():.1f}"


def _outcomes(seed: int, numbers: range, workers: int) -> Iterator[Outcome]:
    if workers == 1:
        yield from map(partial(run_study, seed), numbers)
        return
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(partial(run_study, seed), numbers)


def audit_drawn(seed: int, numbers: range, workers: int, out: Path) -> bool:
    """Whether the audit passes and no study crashes. `out` has the cells of the studies that are finished."""
    frames, refused, crashed = [], 0, 0
    out.parent.mkdir(parents=True, exist_ok=True)
    for outcome in _outcomes(seed, numbers, workers):
        refused, crashed = refused + bool(outcome.refusal), crashed + bool(outcome.crash)
        if outcome.cells is None:
            what = "crashed" if outcome.crash else "was refused"
            print(f"Study {outcome.number} {what}: {outcome.crash or outcome.refusal}", file=sys.stderr)
        else:
            outcome.cells.to_csv(out, mode="a" if frames else "w", header=not frames, index=False)
            frames.append(outcome.cells)
    print(f"Studies: {len(frames)} run, {refused} refused, {crashed} crashed")
    if not frames:
        return False
    cells = pd.concat(frames, ignore_index=True)
    print(*report(cells), sep="\n")
    if len(faults := missed(cells, "caution")):
        print(faults[SHOWN].to_string(index=False, float_format="{:.2f}".format))
    return passes(cells) and not crashed


def as_toml(study: dict[str, Any]) -> str:
    """A study file. Keys are bare, as all those of a drawn study can be."""

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {text(own)}" for key, own in value.items()) + " }"
        return f"[{', '.join(map(text, value))}]" if isinstance(value, list) else json.dumps(value)

    def lines(table: dict[str, Any], path: list[str]) -> Iterator[str]:
        inner = {key: own for key, own in table.items() if isinstance(own, dict) and len(path) < 2}
        yield from (f"{key} = {text(own)}" for key, own in table.items() if key not in inner)
        for key, own in inner.items():
            yield f"\n[{'.'.join([*path, key])}]"
            yield from lines(own, [*path, key])

    return "\n".join(lines(study, [])) + "\n"
