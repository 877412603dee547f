"""CPU time of one more replicate, storage included, beside whichever peers this machine can run."""

import argparse
import shutil
import subprocess
import tempfile
import time
import tomllib
from pathlib import Path
from statistics import median

import simstudy

HERE = Path(__file__).parent
STRATIFIED = {
    "population": {
        "size": 6000,
        "variables": {"h": "floor(uniform(low=0, high=3))", "y": "gamma(shape=2, scale=10 + 5 * h)"},
    },
    "sample": {"design": "srswor", "strata": "h", "size": {"0": 100, "1": 50, "2": 50}},
    "estimands": {"mean": "mean(y)"},
    "methods": {"full": {"impute": "full", "variance": ["naive"]}},
}


def balanced(size: int) -> dict:
    """The first population of Chauvet and Haziza's Table 2, with the balanced method alone."""
    study = tomllib.loads((HERE.parent / "studies/chauvet-haziza-2011/table2.toml").read_text(encoding="utf-8"))
    study["population"]["size"], study["sample"]["size"] = 20 * size, size
    only = {"factors": {"k": 0.62, "cubes": "pooled"}, "methods": {"BRI": study["methods"]["BRI"]}}
    return study | only | {"reference": "BRI", "tables": {}}


def ours(study, replicates: int) -> float:
    """Microseconds, from the difference between two warm runs. All threads of the cluster count."""

    def seconds(count: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            start = time.process_time()
            simstudy.run(study, replicates=count, out=folder, workers=1)
            return time.process_time() - start

    small = replicates // 10
    seconds(10)
    return median(1e6 * (seconds(small + replicates) - seconds(small)) / replicates for _ in range(3))


def peer(label: str, time_of_ours: float, *commands: list) -> None:
    """The last command prints its microseconds a replicate last."""
    if not shutil.which(commands[0][0]):
        print(f"  {label}: skipped, {commands[0][0]} is not installed")
        return
    try:
        outputs = [subprocess.run(command, capture_output=True, text=True, check=True).stdout for command in commands]
    except subprocess.CalledProcessError as error:
        print(f"  {label}: skipped, {error.stderr.strip().splitlines()[0]}")
        return
    theirs = float(outputs[-1].split()[-1])
    ratio = (
        f"{time_of_ours / theirs:.1f} times that" if theirs < time_of_ours else f"1/{theirs / time_of_ours:.0f} of that"
    )
    print(f"  {label}: {theirs:,.1f} µs; simstudy takes {ratio}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = HERE.parents[1] / "shared" / "peers"
    parser.add_argument("--peers", type=Path, default=default, help="a folder with table2.c and table2.R")
    peers = parser.parse_args().peers

    print(f"haziza-rao-2006/table2: {(table2 := ours('haziza-rao-2006/table2', 100_000)):.1f} µs")
    if (peers / "table2.c").exists():
        with tempfile.TemporaryDirectory() as folder:
            build = ["cc", "-O3", "-march=native", "-ffast-math", peers / "table2.c", "-o", f"{folder}/table2", "-lm"]
            peer("single-purpose C", table2, build, [f"{folder}/table2", "200000"])
        peer("tuned R", table2, ["Rscript", peers / "table2.R", "tuned", "2000"])
        peer("usual R", table2, ["Rscript", peers / "table2.R", "usual", "200"])
    else:
        print("  C and R: skipped, give their folder with --peers")
    print(f"stratified mean with its variance: {(stratified := ours(STRATIFIED, 150_000)):.1f} µs")
    peer("R survey", stratified, ["Rscript", HERE / "stratified.R", "500"])
    print(f"balanced joint imputation, n = 200: {(cube := ours(balanced(200), 1630)):,.1f} µs")
    peer("R samplecube", cube, ["Rscript", HERE / "cube.R"])
    for size, replicates in [(1000, 320), (5000, 60)]:
        print(f"balanced joint imputation, n = {size}: {ours(balanced(size), replicates):,.1f} µs")
    for name, replicates in [("haziza-rao-2006/table4", 1000), ("beaumont-2000/table1", 10_000)]:
        print(f"{name}: {ours(name, replicates):,.1f} µs")


if __name__ == "__main__":
    main()
