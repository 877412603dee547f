"""The manual's table of what is valid where, and its figures for `auto`."""

import itertools
from pathlib import Path

import pandas as pd

from benchmarks.audit.cells import AUTO, NAMED

START = "<!-- scripts/audit writes what follows. -->"
KINDS = {
    "Totals, means and ratios": ["total", "mean", "domain", "ratio", "difference"],
    "A proportion": ["proportion"],
    "The median": ["median"],
    "Linear and logistic coefficients": ["slope", "log-odds"],
}


def write_table(cells: pd.DataFrame, page: Path) -> None:
    numbers = {design: number for number, design in enumerate(cells["design"].unique(), 1)}
    lines = [START, "", "## Results", "", *_figures(cells)]
    for heading, estimands in KINDS.items():
        lines += ["", f"### {heading}", "", *_grid(cells[cells["estimand"].isin(estimands)], numbers)]
    introduction = page.read_text(encoding="utf-8").partition(START)[0]
    page.write_text(introduction + "\n".join(lines) + "\n", encoding="utf-8")


def _figures(cells: pd.DataFrame) -> list[str]:
    counts = cells["verdict"].value_counts()
    judged = cells[cells["exact"].isna() & cells["verdict"].isin(["valid", "cautioned", "FAILS"])]
    auto = judged[judged["variance_estimator"] == "auto"]
    passed = [f"{count:,} are {verdict}" for verdict, count in counts.items() if verdict != "FAILS"]
    lines = [
        f"Of {len(cells):,} cells, {', '.join(passed)}. {counts.get('FAILS', 0)} fail.",
        "",
        f"| Over {len(auto):,} cells of `auto` | Least | 5th percentile | Median | 95th percentile | Most |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for column, name in [("variance_rb", "Variance RB %"), ("mcse", "Its Monte Carlo SE"), ("coverage", "Coverage %")]:
        quantiles = auto[column].quantile([0, 0.05, 0.5, 0.95, 1])
        lines.append(f"| {name} | {' | '.join(f'{value:.1f}' for value in quantiles)} |")
    return lines


def _grid(cells: pd.DataFrame, numbers: dict[str, int]) -> list[str]:
    estimators = [
        name for name in AUTO | NAMED if (cells["variance_estimator"][cells["verdict"] != "refused"] == name).any()
    ]
    lines = [f"| Method | {' | '.join(estimators)} |", "|---" * (len(estimators) + 1) + "|"]
    for method, rows in cells.groupby("method", sort=False):
        entries = [_entry(rows[rows["variance_estimator"] == name], numbers) for name in estimators]
        lines.append(f"| {method} | {' | '.join(entries)} |")
    return lines


def _entry(cells: pd.DataFrame, numbers: dict[str, int]) -> str:
    cells = cells[cells["verdict"] != "refused"]
    if cells.empty:
        return ""
    if (cells["verdict"] == "FAILS").any():
        return "**fails**"
    if (cells["verdict"] == "on a biased estimate").any():
        return "biased"
    cautioned = set(cells["design"][cells["verdict"] == "cautioned"])
    valid = [number for design, number in numbers.items() if design not in cautioned]
    if not cautioned:
        return "all"
    return _ranges(valid) if valid else "none"


def _ranges(numbers: list[int]) -> str:
    """As in "1, 3–5"."""
    runs = [[n for _, n in run] for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
