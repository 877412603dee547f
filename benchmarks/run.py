"""Every figure of docs/speed.md, from one run. A peer that is not installed is skipped."""

import argparse
import shutil
import subprocess
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import clusters
import growth
import numpy as np
import pandas as pd
import peers
import promises
from measuring import fresh_run, in_turns, per_replicate, python, timer_in
from settings import HERE, PLUG_IN, TABLE2, bundled, plain

import simstudy
from simstudy.study.bundled import MAIN_PAPERS, bundled_studies

RELEASES = {"0.2.0": "8d2ec0d", "0.3.0": "b6f32b1"}
# So that the short run, a tenth of this, holds all the replicates for which cautions simulate.
LEAST_TIMED = 260
KEPT_BUSY = """
import os, sys
os.chdir(sys.argv[1])  # The scheduler and the worker then import the same simstudy.
sys.path[:0] = sys.argv[1:3]
from clusters import workers_kept_busy
workers_kept_busy({"Table 2": (sys.argv[3], 1_000_000)})
"""


def beside(label: str, ours: float, peer: Callable[[], float]) -> None:
    try:
        theirs = peer()
    except peers.Absent as reason:
        return print(f"  {label}: skipped, {reason}")
    ratio = f"{ours / theirs:.2f} times that" if theirs < ours else f"1/{theirs / ours:,.1f} of that"
    print(f"  {label}: {theirs:,.1f} µs; simstudy takes {ratio}")


def against_mice(folder: Path) -> None:
    study = tomllib.loads((folder / "chained.toml").read_text(encoding="utf-8"))
    for using, method, replicates in [("regression", "norm", 3200), ("pmm", "pmm", 1280)]:
        ours = per_replicate(study | {"factors": {"using": using}}, replicates)
        print(f"chained equations by {using}: {ours:,.0f} µs")
        beside("single-purpose C", ours, partial(peers.compiled, folder / "chained.c", method, "1000"))
        beside("mice", ours, partial(peers.program, ["Rscript", folder / "chained.R", method, "40"]))


def forests(folder: Path) -> None:
    study = tomllib.loads((folder / "forest.toml").read_text(encoding="utf-8"))
    for n, replicates in [(250, 400), (1000, 100)]:
        print(f"a forest, n = {n}: {(ours := per_replicate(study | {'factors': {'n': n}}, replicates)):,.0f} µs")
        beside("single-purpose C", ours, partial(peers.compiled, folder / "forest.c", str(replicates), str(n)))
        beside("ranger", ours, partial(peers.program, ["Rscript", folder / "forest.R", str(replicates // 5), str(n)]))


def pipelines(folder: Path) -> None:
    """An office's treatment against R, and for fifty domains; and Table 2, taking turns with 0.3.0's."""
    study = tomllib.loads((folder / "office.toml").read_text(encoding="utf-8"))
    in_r = ["Rscript", folder / "office.R", "300"]
    try:
        ours, theirs, ratio = in_turns(lambda: per_replicate(study, 20_000, 1), lambda: peers.program(in_r), 7)
        print(f"an office's treatment with its variance: {ours:,.0f} µs, 1/{1 / ratio:.0f} of R's {theirs:,.0f} µs")
    except peers.Absent as reason:
        print(f"an office's treatment: skipped, {reason}")
    study["population"]["variables"]["area"] = "row() % 50"
    for variance in ([], "auto"):
        study["methods"]["office"]["variance"] = variance
        one, fifty = (
            per_replicate(study | {"estimands": {"mean": f"mean(y, {domain})"}}, 6500)
            for domain in ("where=area == 0", "by=area")
        )
        print(f"  variance = {variance}: one domain {one:,.0f} µs, fifty {fifty:,.0f} µs; {fifty / one:.1f} times")
    with released("0.3.0") as old, timer_in(str(HERE.parent)) as here, timer_in(old) as there:
        now, then, ratio = in_turns(lambda: here(TABLE2, 60_000), lambda: there(TABLE2, 60_000), 31)
    print(f"{TABLE2}: {now:.1f} µs, which is {ratio:.2f} of 0.3.0's {then:.1f} µs")


def written() -> None:
    """Haziza and Rao's proposed estimator, built in and as lines."""
    lines = [
        "p = fit(observed(y) ~ x, family='binomial')",
        "m = fit(y ~ x, weights=weight * (1 - p) / p)",
        "y = where(observed(y), y, m)",
    ]
    methods = [
        {"impute": "regression", "model": "y ~ x", "response_model": "~ x"},
        {"pipeline": lines},
        {"pipeline": lines, "variance": "linearised"},
    ]
    for n, replicates in [(100, 100_000), (1000, 10_000)]:
        timers = [partial(per_replicate, plain(10 * n, n, methods={"m": m}), replicates, 1) for m in methods]
        as_lines, built_in, ratio = in_turns(timers[1], timers[0], 7)
        print(f"n = {n}: built in {built_in:.1f} µs; as lines {as_lines:.1f} µs, {ratio:.2f} times")
        with_variance, as_lines, ratio = in_turns(timers[2], timers[1], 7)
        print(f"  with its linearised variance {with_variance:.1f} µs, {ratio:.2f} times the lines' {as_lines:.1f} µs")


def against_r_loop() -> None:
    if not shutil.which("Rscript"):
        return print("an lm imputer in R: skipped, Rscript is not installed")
    ours = per_replicate(plain(n=200, methods={"m": {"impute": f"{HERE}/lm.R:impute"}}), 8192)
    print(f"an lm imputer in R, n = 200: {ours:,.0f} µs")
    beside("a bare R loop", ours, lambda: median(peers.program(["Rscript", HERE / "lm.R", "5000"]) for _ in range(3)))


def against_peers(folder: Path) -> None:
    print(f"{TABLE2}: {(ours := per_replicate(TABLE2, 150_000)):.1f} µs")
    beside("single-purpose C", ours, lambda: peers.compiled(folder / "table2.c", "200000"))
    beside("tuned R", ours, lambda: peers.program(["Rscript", folder / "table2.R", "tuned", "2000"]))
    beside("usual R", ours, lambda: peers.program(["Rscript", folder / "table2.R", "usual", "200"]))

    print(f"the bootstrap after regression: {(ours := per_replicate(str(folder / 'bootstrap.toml'), 6500)):,.0f} µs")
    beside("single-purpose C", ours, lambda: peers.compiled(folder / "bootstrap.c", "5000"))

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
        if name.partition("/")[0] in MAIN_PAPERS and study["replicates"] > 2:
            count = max(min(study["replicates"], 326 if "reference_replicates" in study else 5000), LEAST_TIMED)
            print(f"{name}: {per_replicate(study | {'reference_replicates': 0}, count, 1):,.0f} µs for all scenarios")


@contextmanager
def released(version: str = "0.2.0") -> Iterator[str]:
    """A folder with that release, from git."""
    with tempfile.TemporaryDirectory() as old:
        command = ["git", "archive", RELEASES[version]]
        archive = subprocess.run(command, cwd=HERE.parent, capture_output=True, check=True).stdout
        subprocess.run(["tar", "x"], cwd=old, input=archive, check=True)
        yield old


def against_release() -> None:
    """The two slowest studies here and in 0.2.0."""
    with released() as old, timer_in(str(HERE.parent)) as here, timer_in(old) as there:
        for name, count in [("chauvet-haziza-2011/table3", 326), ("hinde-chambers-1991/table3", LEAST_TIMED)]:
            study = bundled(name) | {"reference_replicates": 0}
            now, then = here(study, count), there(study, count)
            print(f"{name}: {now:,.0f} µs, which is {now / then:.2f} of 0.2.0's {then:,.0f} µs", flush=True)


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


def cluster(folder: Path) -> None:
    """Table 2 takes turns with 0.2.0's, which is measured in the same way."""
    runs = {"a trivial plug-in": (PLUG_IN, 40_000)}
    for name, replicates in [("bootstrap", 100_000), ("chained", 20_000)]:
        runs[name] = (str(folder / f"{name}.toml"), replicates)
    clusters.workers_kept_busy(runs)
    with released() as old:
        for label, root in [("now", str(HERE.parent)), ("0.2.0", old)] * 5:
            print(f"{label}, {python('-c', KEPT_BUSY, root, str(HERE), TABLE2).output.splitlines()[-1]}", flush=True)


def main() -> None:
    sections = {"peers": lambda: against_peers(arguments.peers), "studies": studies, "start-up": start_up}
    sections |= {
        "pipelines": lambda: pipelines(arguments.peers),
        "forests": lambda: forests(arguments.peers),
        "written": written,
        "workers": two_workers,
        "growth": growth.growth,
        "redraw": growth.redrawn,
        "files": growth.wide_files,
        "release": against_release,
        "cluster": lambda: cluster(arguments.peers),
        "busy": clusters.busy,
        "cost": promises.cost,
        "strict": promises.false_alarms,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)}; default: all")
    parser.add_argument(
        "--peers",
        type=Path,
        default=HERE,
        help="another folder with the C and R programs of this one",
    )
    arguments = parser.parse_args()
    for name in set(arguments.sections) - set(sections):
        parser.error(f"unknown section {name}")
    for name in arguments.sections or sections:
        print(f"\n# {name}", flush=True)
        sections[name]()


if __name__ == "__main__":
    main()
