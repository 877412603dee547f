"""What is recorded of a release, and the program that records one.

List the release in `SEEDED` and `APPLIED`, and run `python -m released.records` with that release and tests/ on the
import path.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from released import surface

import simstudy

HERE = Path(__file__).parent
STUDIES = HERE / "studies"
NUMBERS = ["estimate", "variance", "lower", "upper", "truth"]
SEEDED = {
    "0.2.0": ["businesses", "households", "follow-up", "plug-ins"],
    "0.3.0": ["chains", "coefficients", "scopes", "auto-imputation", "auto-weighting", "auto-calibration"],
}
# Ways to declare the design of studies/sample.csv, which is synthetic.
DESIGNS = {
    "stages": {"strata": "region", "clusters": ["block", "person"], "fpc": ["blocks", "members"]},
    "with-replacement": {"weights": "weight", "strata": "region", "clusters": "block"},
    "replicate-weights": {"weights": "weight", "replicate_weights": r"rw\d+", "replicate_type": "bootstrap"},
}
APPLIED = {"0.3.0": ["stages", "with-replacement", "replicate-weights"]}


def seeded(result):
    return result.replicates.query("replicate in [1, 6]").reset_index(drop=True)


def applied(design):
    """By the name of its record."""
    result = simstudy.apply(STUDIES / "applied.toml", STUDIES / "sample.csv", **DESIGNS[design])
    return {f"apply-{design}": result.estimates, f"apply-{design}-cautions": result.cautions}


def completing(target):
    """The arguments of the command that writes the completed file."""
    design = ["--strata", "region", "--clusters", "block,person", "--fpc", "blocks,members"]
    return ["apply", str(STUDIES / "applied.toml"), str(STUDIES / "sample.csv"), *design, "--completed", str(target)]


def _command(*arguments):
    return subprocess.run([sys.executable, "-m", "simstudy", *arguments], stdout=subprocess.PIPE, check=True).stdout


def record(release):
    frames = {}
    with tempfile.TemporaryDirectory() as runs:
        for name in SEEDED[release]:
            frames[name] = seeded(simstudy.run(STUDIES / f"{name}.toml", out=Path(runs, name), workers=1))
    for design in APPLIED[release]:
        frames |= applied(design)
    facts = {
        "commands": surface.commands(),
        "functions": surface.functions(),
        "study-keys": surface.study_keys(json.loads(_command("schema"))),
    }
    folder = HERE / release
    folder.mkdir()  # It fails on a release that has its records.
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False, float_format="%.12g")
    for name, lines in facts.items():
        (folder / f"{name}.txt").write_text("".join(f"{line}\n" for line in sorted(set(lines))), encoding="utf-8")
    _command(*completing(folder / "apply-completed.csv"))


if __name__ == "__main__":
    record(simstudy.__version__)
