"""The tables of verdicts on published cells and claims."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import median
from typing import Any

from simstudy.checking.fit import FITS
from simstudy.checking.published import NEEDS_REASON, STANDINGS, UNJUDGED
from simstudy.errors import counted
from simstudy.report.tables import Entry, Table, plain_entries

Verdict = dict[str, Any]  # a row of `Check.cells` or `Check.claims`
PASSING = {"agrees", "holds"}
FAILING = {"disagrees", "fails"}
MARKS = {"calibration": "c", "unmatched": "u", "erratum": "e"}
LEGEND = {
    "c": "c: used to infer a setting, so its agreement is no independent evidence.",
    "!": "!: DISAGREES.",
}
FIT_MARKS = {"loose": "*", "off": "**"}
FIT_COLUMNS = [("Close",), ("Loose",), ("Off",), ("Resolution",)]
RESOLUTION = "Resolution is the median change, as a share of the printed value, that a close cell could just bear."
FAILING_CASES_SHOWN = 3


def study_tables(
    title: str, cells: list[Verdict], claims: list[Verdict], notes: list[str], estimates: list[Table]
) -> list[Table]:
    """The paper's layout with the regenerated values beside it, or else our estimates; then the claims."""
    *tables, last = [_cell_table(title, cells)] if cells else estimates
    tables.append(replace(last, notes=last.notes + notes))
    if misfits := [cell for cell in cells if cell["fit"] in FIT_MARKS]:
        tables.append(_misfit_table(misfits))
    if claims:
        tables.append(_claim_table("Claims", claims))
    return tables


def misses(cell: Verdict) -> bool:
    """Whether a strict check fails on it."""
    return cell["standing"] not in UNJUDGED and cell["fit"] != "close"


def _cell_table(title: str, cells: list[Verdict]) -> Table:
    rows = list(dict.fromkeys(cell["row"] for cell in cells))
    columns = list(dict.fromkeys(cell["column"] for cell in cells))
    footnotes = _footnote_marks(cells)
    grid = {(column, source): [("", "")] * len(rows) for column in columns for source in ("Printed", "Ours")}
    for cell in cells:
        row = rows.index(cell["row"])
        grid[cell["column"], "Printed"][row] = _printed_entry(
            cell, _mark(cell, footnotes) + FIT_MARKS.get(cell["fit"], "")
        )
        grid[cell["column"], "Ours"][row] = _regenerated_entry(cell)
    depth = max(len(column.split(" / ")) for column in columns)
    return Table(
        title,
        row_names=[""],
        rows=[(row,) for row in rows],
        columns=[(*_nested_headings(column, depth), source) for column, source in grid],
        entries=list(grid.values()),
        notes=list(_legend(cells, footnotes)),
    )


def _nested_headings(column: str, depth: int) -> list[str]:
    headings = column.split(" / ")
    return headings + [""] * (depth - len(headings))


def _footnote_marks(cells: list[Verdict]) -> dict[tuple[str, str], str]:
    """A numbered mark, such as u1, for each standing and reason."""
    reasons = dict.fromkeys((cell["standing"], cell["reason"]) for cell in cells if cell["standing"] in NEEDS_REASON)
    return {(standing, reason): f"{MARKS[standing]}{number}" for number, (standing, reason) in enumerate(reasons, 1)}


def _mark(cell: Verdict, footnotes: dict[tuple[str, str], str]) -> str:
    if cell["verdict"] == "disagrees":
        return "!"
    if cell["standing"] in NEEDS_REASON:
        return footnotes[cell["standing"], cell["reason"]]
    return MARKS.get(cell["standing"], "")


def _printed_entry(cell: Verdict, mark: str) -> Entry:
    decimals = max(cell["decimals"], 0)
    return f"{cell['published']:.{decimals}f}", mark


def _regenerated_entry(cell: Verdict) -> Entry:
    """With one more decimal than the paper, where the SD is less than a printed unit."""
    decimals = max(cell["decimals"], 0)
    if 0 < cell["sd"] < 0.95 * 10**-decimals:
        decimals += 1
    return f"{cell['mean']:z.{decimals}f}", f"({cell['sd']:.{decimals}f})"


def _legend(cells: list[Verdict], footnotes: dict[tuple[str, str], str]) -> Iterator[str]:
    yield "Ours is the mean over regenerated populations, with their SD in brackets."
    if any(cell["standing"] == "confidential" for cell in cells):
        yield "The printed figures rest on confidential data. Only their pattern can be compared with ours."
    used = {_mark(cell, footnotes) for cell in cells}
    yield from (text for mark, text in LEGEND.items() if mark in used)
    if any(cell["fit"] in FIT_MARKS for cell in cells):
        yield "*: loose, or up to twice as far as a close cell may be. **: off, or further still."
    for (standing, reason), mark in footnotes.items():
        yield f"{mark}, {UNJUDGED[standing]}: {reason}"


def _misfit_table(cells: list[Verdict]) -> Table:
    def shown(cell: Verdict) -> list[str]:
        decimals = max(cell["decimals"], 0)
        limits = [cell["close_from"], cell["close_to"]]
        numbers = [f"{limit:z.{decimals + 1}f}" for limit in limits] if limits[0] <= limits[1] else ["none"] * 2
        return [f"{cell['published']:.{decimals}f}", *numbers, cell["fit"]]

    return Table(
        "Cells that are not close",
        row_names=["cell"],
        rows=[(_place(cell),) for cell in cells],
        columns=[("Printed",), ("Close from",), ("to",), ("Fit",)],
        entries=plain_entries(map(shown, cells)),
        notes=[],
    )


def _claim_table(title: str, claims: list[Verdict]) -> Table:
    return Table(
        title,
        row_names=["claim"],
        rows=[(str(number),) for number in range(1, len(claims) + 1)],
        columns=[("Verdict",), ("Populations where it holds",)],
        entries=plain_entries(map(_claim_row, claims)),
        notes=[note for number, claim in enumerate(claims, 1) for note in _claim_notes(number, claim)],
    )


def _claim_row(claim: Verdict) -> list[str]:
    return [claim["verdict"].replace("fails", "FAILS"), f"{claim['held_in']}/{claim['populations']}"]


def _claim_notes(number: int, claim: Verdict) -> Iterator[str]:
    yield f"Claim {number}: {claim['claim']} [{claim['condition']}] {claim['reason']}".strip()
    if claim["verdict"] == "fails":
        for case in claim["failing"][:FAILING_CASES_SHOWN]:
            values = ", ".join(f"{name} = {_brief(value)}" for name, value in case.items())
            yield f"Claim {number} fails at {values}."


def _brief(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def closing_table(cells: list[Verdict], claims: list[Verdict], strict: bool) -> Table:
    """Counts by standing, and each failure by name."""
    counts = {}
    for kind, records in [("cells", cells), ("claims", claims)]:
        for standing in STANDINGS:
            if own := [record for record in records if record["standing"] == standing]:
                counts[kind, standing] = [*_counts([record["verdict"] for record in own]), *fit_counts(own)]
    passed = "Passed. Unmatched, erratum and confidential entries are shown, and are never counted as agreeing."
    notes = list(_failures(cells, claims, strict)) or [passed]
    if not strict and (count := sum(map(misses, cells))):
        notes.append(f"--strict would fail, because it finds {counted(count, 'judged cell')} loose or off.")
    if any(cell["fit"] == "close" for cell in cells):
        notes.append(RESOLUTION)
    return Table(
        "Summary",
        row_names=["", "standing"],
        rows=list(counts),
        columns=[("Count",), ("Agree",), ("Fail",), *FIT_COLUMNS],
        entries=plain_entries(counts.values()),
        notes=notes,
    )


def fit_counts(records: list[Verdict]) -> list[int | str]:
    """As `FIT_COLUMNS` has them."""
    fits = [record.get("fit") for record in records]
    if not any(fits):
        return [""] * len(FIT_COLUMNS)
    shares = [
        abs(cell["resolution"] / cell["published"]) for cell in records if cell["fit"] == "close" and cell["published"]
    ]
    return [*map(fits.count, FITS), f"{median(shares):.0%}" if shares else ""]


def _counts(verdicts: list[str]) -> list[int | str]:
    passing = sum(verdict in PASSING for verdict in verdicts)
    failing = sum(verdict in FAILING for verdict in verdicts)
    if passing or failing:
        return [len(verdicts), passing, failing]
    return [len(verdicts), "", ""]


def _failures(cells: list[Verdict], claims: list[Verdict], strict: bool) -> Iterator[str]:
    for cell in cells:
        failed = f"FAILED: {_source(cell)}, {_place(cell)}: printed {cell['published']:g}"
        if cell["verdict"] in FAILING:
            yield f"{failed}, regenerated {cell['mean']:.4g} ± {cell['tolerance']:.3g}."
        elif strict and misses(cell):
            yield f"{failed}, which is {cell['fit']}."
    for claim in claims:
        if claim["verdict"] in FAILING:
            yield f"FAILED: {_source(claim)}: {claim['claim']}"


def _place(cell: Verdict) -> str:
    return ", ".join(filter(None, [cell["row"], cell["column"]]))


def _source(record: Verdict) -> str:
    return f"{record['study']} as {record['reading']}" if "reading" in record else record["study"]
