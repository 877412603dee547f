"""Every figure of docs/speed.md, from one run. A peer that is not installed is skipped."""

import argparse
import json
import shutil
import tempfile
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import clusters
import numpy as np
import pandas as pd
import peers
import pyarrow.csv
from measuring import fresh_run, per_replicate, python

import simstudy
from simstudy.study.bundled import FOUNDING_PAPERS, bundled_studies

HERE, TABLE2 = Path(__file__).resolve().parent, "haziza-rao-2006/table2"


def bundled(name: str) -> dict[str, Any]:
    study = tomllib.loads(bundled_studies()[name].read_text(encoding="utf-8"))
    return {key: value for key, value in study.items() if key not in ("tables", "published", "reference")}


def plain(size: int = 1000, n: int = 100, **changes: Any) -> dict[str, Any]:
    return {
        "population": {"size": size, "variables": {"x": "gamma(shape=3, scale=2)", "y": "x + normal()"}},
        "sample": {"design": "srswor", "size": n},
        "response": {"y": {"mechanism": "uniform", "rate": 0.7}},
        "estimands": {"total": "total(y)"},
        "methods": {"m": {"impute": "regression", "model": "y ~ x", "variance": "linearised"}},
    } | changes


PLUG_IN = plain(methods={"m": {"impute": f"{HERE}/peers.py:fill_with_mean"}})


def beside(label: str, ours: float, peer: Callable[[], float]) -> None:
    try:
        theirs = peer()
    except peers.Absent as reason:
        return print(f"  {label}: skipped, {reason}")
    ratio = f"{ours / theirs:.2f} times that" if theirs < ours else f"1/{theirs / ours:,.1f} of that"
    print(f"  {label}: {theirs:,.1f} µs; simstudy takes {ratio}")


def against_mice(folder: Path) -> None:
    if not (folder / "chained.toml").exists():
        return print("chained equations: skipped, give the folder of their peers with --peers")
    study = tomllib.loads((folder / "chained.toml").read_text(encoding="utf-8"))
    for using, method, replicates in [("regression", "norm", 3200), ("pmm", "pmm", 1280)]:
        ours = per_replicate(study | {"factors": {"using": using}}, replicates)
        print(f"chained equations by {using}: {ours:,.0f} µs")
        beside("single-purpose C", ours, partial(peers.compiled, folder / "chained.c", method, "1000"))
        beside("mice", ours, partial(peers.program, ["Rscript", folder / "chained.R", method, "40"]))


def against_r_loop() -> None:
    if not shutil.which("Rscript"):
        return print("an lm imputer in R: skipped, Rscript is not installed")
    ours = per_replicate(plain(n=200, methods={"m": {"impute": f"{HERE}/lm.R:impute"}}), 8192)
    print(f"an lm imputer in R, n = 200: {ours:,.0f} µs")
    beside("a bare R loop", ours, lambda: median(peers.program(["Rscript", HERE / "lm.R", "5000"]) for _ in range(3)))


def against_peers(folder: Path) -> None:
    print(f"{TABLE2}: {(ours := per_replicate(TABLE2, 150_000)):.1f} µs")
    if (folder / "table2.c").exists():
        beside("single-purpose C", ours, lambda: peers.compiled(folder / "table2.c", "200000"))
        beside("tuned R", ours, lambda: peers.program(["Rscript", folder / "table2.R", "tuned", "2000"]))
        beside("usual R", ours, lambda: peers.program(["Rscript", folder / "table2.R", "usual", "200"]))
    else:
        print("  C and R: skipped, give their folder with --peers")

    against_mice(folder)

    variables = {"h": "floor(uniform(low=0, high=3))", "y": "gamma(shape=2, scale=10 + 5 * h)"}
    stratified = {"population": {"size": 6000, "variables": variables}, "estimands": {"mean": "mean(y)"}}
    stratified |= {"sample": {"design": "srswor", "strata": "h", "size": {"0": 100, "1": 50, "2": 50}}}
    stratified |= {"methods": {"full": {"impute": "full", "variance": ["naive"]}}}
    print(f"stratified mean with its variance: {(ours := per_replicate(stratified, 150_000)):.1f} µs")
    beside("R survey", ours, lambda: peers.program(["Rscript", HERE / "stratified.R", "500"]))

    balanced = bundled("chauvet-haziza-2011/table2")
    balanced |= {"factors": {"k": 0.62, "cubes": "pooled"}, "methods": {"BRI": balanced["methods"]["BRI"]}}
    print(f"balanced joint imputation, n = 200: {(ours := per_replicate(balanced, 1630)):,.0f} µs")
    beside("R samplecube", ours, lambda: peers.program(["Rscript", HERE / "cube.R"]))

    farms = bundled("hinde-chambers-1991/table2")
    farms["factors"]["poststrata"] = "L2"
    print(f"hinde-chambers-1991/table2 at L2, all six methods: {(ours := per_replicate(farms, 360)):,.0f} µs")
    with tempfile.TemporaryDirectory() as out:
        result = simstudy.run(farms, replicates=10, out=out)
        samples = [result.replay(number, where={"method": "actual"})[1] for number in range(1, 11)]
    beside("statsmodels' probit and SciPy's BFGS, the fits alone", ours, lambda: peers.selection_fits(samples))

    against_r_loop()

    print(f"a trivial plug-in: {(ours := per_replicate(PLUG_IN, 8192)):,.0f} µs")
    beside("a pandas loop", ours, lambda: peers.pandas_loop(3000))
    rng = np.random.default_rng(0)
    frames = [
        pd.DataFrame({"x": 1.0, "y": np.where(rng.random(100) < 0.7, 1.0, np.nan), "weight": 1.0}) for _ in range(3000)
    ]
    own = peers.timed(lambda frame: peers.fill_with_mean(frame, rng), frames)
    print(f"  the function itself: {own:,.0f} µs, which leaves {ours - own:,.0f} µs to the engine")


def studies() -> None:
    for name in bundled_studies():
        study = bundled(name)
        if name.partition("/")[0] in FOUNDING_PAPERS and study["replicates"] > 2:
            count = min(study["replicates"], 163 if "reference_replicates" in study else 5000)
            print(f"{name}: {per_replicate(study | {'reference_replicates': 0}, count, 1):,.0f} µs for all scenarios")


def start_up() -> None:
    def table2() -> float:
        with tempfile.TemporaryDirectory() as out:
            return python("-m", "simstudy", "run", TABLE2, "--out", out).seconds

    table2()
    pairs = [(table2(), python("-c", "import pandas, numba, distributed, pyarrow").seconds) for _ in range(7)]
    ours, imports = map(median, zip(*pairs, strict=True))
    print(f"Table 2 from the command line: {ours:.2f} s, {ours / imports:.2f} times the four imports' {imports:.2f} s")
    print(f"simstudy list: {median(python('-m', 'simstudy', 'list').seconds for _ in range(3)):.2f} s")


def two_workers() -> None:
    for label, study, replicates in [("compiled", TABLE2, 6_000_000), ("plug-in", PLUG_IN, 100_000)]:
        one, two = (fresh_run(study, replicates=replicates, workers=count).seconds for count in (1, 2))
        print(
            f"{label}, {replicates:,} replicates: {one:.1f} s on one worker, {two:.1f} s on two; {one / two:.2f} times"
        )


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
            ("sample size", lambda n: plain(100_000, n, replicates=10_000), 2000),
            ("population rows", from_file, 100_000),
            ("strata", strata, 50),
            ("scenarios, of 100,000 estimates each", scenarios, 20),
        ]:
            runs = [fresh_run(make(size), [], workers=1) for size in (small, 10 * small)]
            (t1, t2), (m1, m2) = [float(own.output.split()[-2]) for own in runs], [own.peaks[0] for own in runs]
            times, memory = f"{t1:.1f} to {t2:.1f} s ({t2 / t1:.1f}×)", f"{m1:.0f} to {m2:.0f} MB ({m2 / m1:.2f}×)"
            print(f"{label}, {small:,} to {10 * small:,}: {times}, {memory}")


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


def cluster(folder: Path) -> None:
    runs = {"Table 2": (TABLE2, 1_000_000), "a trivial plug-in": (PLUG_IN, 40_000)}
    for name, replicates in [("bootstrap", 20_000), ("chained", 20_000)]:
        if (folder / f"{name}.toml").exists():
            runs[name] = (str(folder / f"{name}.toml"), replicates)
    clusters.workers_kept_busy(runs)


def cost() -> None:
    """`simstudy cost` over a run on one worker. Studies of over half a minute are cut to about that."""
    for name in bundled_studies():
        study = bundled(name)
        counts = {"replicates": study.get("replicates", 1000), "populations": study.get("populations", 1)}

        def foretold(name: str = name, counts: dict[str, int] = counts) -> dict[str, float]:
            flags = [f"--{key}={count}" for key, count in counts.items()]
            printed = python("-m", "simstudy", "cost", name, *flags, "--format=json").output
            return json.loads(printed[printed.index("{") :])

        expected = foretold()
        if expected["cpu_seconds"] > 30:
            key = "populations" if counts["populations"] > 1 else "replicates"
            counts[key] = max(int(counts[key] * 30 / expected["cpu_seconds"]), 1)
            expected = foretold()
        with tempfile.TemporaryDirectory() as out:
            flags = [f"--{key}={count}" for key, count in counts.items()]
            usage = python("-m", "simstudy", "run", name, *flags, "--workers=1", "--out", out, watched=[])
            disk = sum(path.stat().st_size for path in Path(out).rglob("*"))
        ratios = [expected["cpu_seconds"] / usage.cpu_seconds, expected["peak_bytes"] / 1e6 / usage.peaks[0]]
        ratios.append(expected["disk_bytes"] / disk)
        print(f"{name}, {usage.cpu_seconds:.0f} s: CPU %.2f, memory %.2f, disk %.2f" % tuple(ratios), flush=True)


def main() -> None:
    sections = {"peers": lambda: against_peers(arguments.peers), "studies": studies, "start-up": start_up}
    sections |= {
        "workers": two_workers,
        "growth": growth,
        "files": wide_files,
        "cluster": lambda: cluster(arguments.peers),
        "busy": clusters.busy,
        "cost": cost,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)}; default: all")
    parser.add_argument(
        "--peers",
        type=Path,
        default=HERE.parents[1] / "shared/peers",
        help="has table2.c, table2.R, bootstrap.toml, and chained.c, .R and .toml",
    )
    arguments = parser.parse_args()
    for name in set(arguments.sections) - set(sections):
        parser.error(f"unknown section {name}")
    for name in arguments.sections or sections:
        print(f"\n# {name}", flush=True)
        sections[name]()


if __name__ == "__main__":
    main()
