"""The stored description of a study, with its factors' values and its true values filled in."""

import re
from typing import Any

from simstudy.runner.stored import StoredRun
from simstudy.study.names import listed, plain_level, tidy_numbers


def description(run: StoredRun) -> dict[str, list[str]]:
    values = _factor_values(run)
    sections = {
        heading: [tidy_numbers(_filled(run, sentence, values)) for sentence in sentences]
        for heading, sentences in run.manifest["description"].items()
    }
    if truths := _true_values(run):
        sections["True values"] = truths
    last = [heading for heading in ("Methods", "Factors") if heading in sections]
    return {heading: sections[heading] for heading in [*(own for own in sections if own not in last), *last]}


def _factor_values(run: StoredRun) -> dict[str, list[str]]:
    """Of each `$name`. One that a labelled level sets has none, as the factor's own sentence gives them."""
    values: dict[str, list[str]] = {}
    for name, given in run.manifest["study"].get("factors", {}).items():
        if isinstance(given, dict):
            values |= {key: [] for level in given.values() for key in level}
        levels: list[Any] = run.swept.get(name) or [run.manifest["set"].get(name, given)]
        values[name] = [run.names.level(name, level) for level in levels]
    return values


def _filled(run: StoredRun, sentence: str, values: dict[str, list[str]]) -> str:
    def fill(found: re.Match[str]) -> str:
        name, before, after = found[1], sentence[: found.start()], sentence[found.end() :]
        if name not in values:
            return found[0]
        if not before and after.startswith(" is "):
            shown = run.names.of(name)
            return name if shown == name else f"{shown} ({name})"
        whole_setting = before.endswith(("= ", "has ")) and re.match(r"[;)]|\.$|$| units", after)
        if len(values[name]) == 1 or (whole_setting and values[name]):
            return listed(values[name], "or")
        return name

    return re.sub(r"\$(\w+)", fill, sentence)


def _true_values(run: StoredRun) -> list[str]:
    sentences = []
    truths = run.summary[run.summary["measure"] == "true_value"].dropna(subset="value")
    for estimand, rows in truths.groupby("estimand", sort=False):
        ends = [plain_level(float(f"{value:.6g}")) for value in (rows["value"].min(), rows["value"].max())]
        value = ends[0] if ends[0] == ends[1] else f"from {ends[0]} to {ends[1]}, by scenario"
        varies = (rows["mcse"] > 1e-9 * rows["value"].abs()).any()
        mean = ", on average over the replicates" if varies else ""
        sentences.append(f"{run.names.level('estimand', estimand)}: {value}{mean}.")
    return sentences
