"""How time and memory grow with a study's size."""

import tempfile
from typing import Any

import numpy as np
import pandas as pd
import peers
import pyarrow.csv
from measuring import fresh_run, per_replicate
from settings import TABLE2, bundled, plain


def growth() -> None:
    """After the imports, on one worker."""

    def strata(count: int) -> dict[str, Any]:
        study = plain(20_000, sample={"design": "srswor", "size": 2000, "strata": "h"}, replicates=10_000)
        study["population"]["variables"]["h"] = f"row() % {count}"
        return study

    def scenarios(count: int) -> dict[str, Any]:
        methods = {name: {"impute": name, "model": "y ~ x"} for name in ("regression", "ratio")}
        methods |= {name: {"impute": name} for name in ("full", "none", "mean")}
        response = {"y": {"mechanism": "logistic", "score": "0.3 * x", "rate": "$rate"}}
        rates = np.linspace(0.5, 0.9, count).tolist()
        return plain(factors={"rate": rates}, response=response, methods=methods, replicates=20_000)

    with tempfile.TemporaryDirectory() as data:

        def from_file(rows: int) -> dict[str, Any]:
            x, noise = np.random.default_rng(0).gamma(3, 2, (2, rows))
            pd.DataFrame({"x": x, "y": x + noise}).to_parquet(file := f"{data}/{rows}.parquet")
            return plain(population={"file": file}, replicates=100_000)

        for label, make, small in [
            ("replicates of Table 2", lambda count: bundled(TABLE2) | {"replicates": count}, 100_000),
            ("sample size", lambda n: plain(20 * n, n, replicates=5000), 2000),
            ("population rows", from_file, 100_000),
            ("strata", strata, 50),
            ("scenarios, of 100,000 estimates each", scenarios, 20),
            ("items", _items, 3),
            ("covariates", _covariates, 5),
            ("imputations", _imputations, 5),
            ("sets of weights", _sets, 200),
        ]:
            runs = [fresh_run(make(size), [], workers=1) for size in (small, 10 * small)]
            (t1, t2), (m1, m2) = [float(own.output.split()[-2]) for own in runs], [own.peaks[0] for own in runs]
            times, memory = f"{t1:.1f} to {t2:.1f} s ({t2 / t1:.1f}×)", f"{m1:.0f} to {m2:.0f} MB ({m2 / m1:.2f}×)"
            print(f"{label}, {small:,} to {10 * small:,}: {times}, {memory}")


def _method(**options: Any) -> dict[str, Any]:
    return {"m": {"impute": "regression", "model": "y ~ x"} | options}


def _items(count: int) -> dict[str, Any]:
    items = [f"y{number}" for number in range(count)]
    study = plain(5000, 500, replicates=10_000, methods=_method(model=[f"{item} ~ x" for item in items]))
    study["population"]["variables"] |= dict.fromkeys(items, "x + normal()")
    response = dict.fromkeys(items, study["response"]["y"])
    return study | {"response": response, "estimands": {item: f"total({item})" for item in items}}


def _covariates(count: int) -> dict[str, Any]:
    names = [f"x{number}" for number in range(count)]
    study = plain(5000, 500, replicates=20_000, methods=_method(model=f"y ~ {' + '.join(names)}"))
    study["population"]["variables"] |= dict.fromkeys(names, "x + normal()")
    return study


def _imputations(count: int) -> dict[str, Any]:
    return plain(5000, 500, replicates=3000, methods=_method(imputations=count, variance="rubin"))


def _sets(count: int) -> dict[str, Any]:
    return plain(5000, 500, replicates=2000, methods=_method(variance={"estimator": "bootstrap", "replicates": count}))


def redrawn() -> None:
    study = plain(
        10_000, 200, methods=_method(), response={"y": {"mechanism": "logistic", "score": "0.2 * x", "rate": 0.7}}
    )
    study["population"]["redraw"] = True
    ours, rng = per_replicate(study, 3000), np.random.default_rng(0)
    drawing = peers.timed(lambda _: (rng.gamma(3, 2, 10_000), rng.normal(size=10_000)), range(3000))
    print(
        f"a new population of 10,000 in each replicate: {ours:,.0f} µs, {ours / drawing:.2f} times its random numbers"
    )


def wide_files() -> None:
    """A study that uses five columns, after the imports."""
    rng = np.random.default_rng(0)
    names = ["x", "y", "a", "b", "c", *(f"unused{k}" for k in range(195))]
    wide = pd.DataFrame({name: rng.gamma(3, 2, 1_000_000).round(2) for name in names})
    study = plain(replicates=100, methods={"m": {"impute": "regression", "model": "y ~ x + a + b + c"}})
    writers = {
        "parquet": pd.DataFrame.to_parquet,
        "csv": lambda frame, path: pyarrow.csv.write_csv(pyarrow.table(frame), path),
        "dta": pd.DataFrame.to_stata,
    }
    for suffix, write in writers.items():
        figures = []
        for frame in (wide.iloc[:, :5], wide):
            with tempfile.TemporaryDirectory() as data:
                write(frame, file := f"{data}/population.{suffix}")
                run = fresh_run(study | {"population": {"file": file}}, [], workers=1)
            figures.append(f"{float(run.output.split()[-1]):.1f} s and {run.peaks[0]:.0f} MB")
        print(f"{suffix}, a million rows: CPU time and memory are {figures[0]} for 5 columns, {figures[1]} for 200")
