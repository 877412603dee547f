"""Totals that a study states: counts or shares by level, totals of numbers, and the population's size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import NEAR_NAME, InputError, unknown
from simstudy.language.coding import INTERCEPT, level_labels
from simstudy.language.formulas import Formula
from simstudy.survey.population import Population

ROUNDING = 1e-6  # by which totals may disagree, relative to their size
_SIZE_HINT = f'Add it to the totals, as in "{INTERCEPT}" = 12000.'


class _Margin(NamedTuple):
    """One entry of the table, with a row of `columns` for each of its totals."""

    name: str
    columns: np.ndarray  # (totals, units)
    totals: np.ndarray
    counts_units: bool
    of_codes: bool = False  # it has levels, of what the model takes as a number

    @property
    def complete(self) -> bool:
        """Whether each unit is in one of its levels, so that it adds up to the population."""
        return self.counts_units and bool(self.columns.any(axis=0).all())

    @property
    def of_shares(self) -> bool:
        return self.counts_units and self.name != INTERCEPT and bool((self.totals <= 1).all())


@dataclass(frozen=True)
class KnownTotals:
    """A key is a term of the model, or a product such as `sex:age`, whose levels are joined in the same way."""

    entries: dict[str, float | dict[str, float]]
    from_file: bool = False  # which may serve other models too

    @classmethod
    def parse(cls, table: dict[str, Any], from_file: bool = False) -> "KnownTotals":
        for name, entry in table.items():
            totals = list(entry.values()) if isinstance(entry, dict) else [entry]
            if not totals or not all(type(total) in (int, float) and math.isfinite(total) for total in totals):
                hint = 'A product of two categories is written "sex:age" = { "f:young" = 1800, ... }.'
                raise InputError(
                    f"expected a number, or a table with a number for each level, not {entry!r}", hint, name
                )
            if name == INTERCEPT and (isinstance(entry, dict) or entry <= 0):
                raise InputError("the population's size is one positive number", place=name)
        return cls(table, from_file)

    def settings(self) -> dict[str, Any]:
        return self.entries

    def of_matrix(self, population: Population, formula: Formula, matrix: np.ndarray) -> np.ndarray:
        """The totals of a basis of the model matrix, which is (terms, units) on this population."""
        known = population.known(formula.variables)
        stated = list(self._margins(population, formula, known))
        unused = [name for name in self.entries if all(name != margin.name for margin in stated)]
        self._refuse_misspelt(unused, stated)
        margins = _as_counts(stated)
        given = np.vstack([np.zeros(known.sum()), *(margin.columns for margin in margins)])
        scales = 1 / np.maximum(np.linalg.norm(given, axis=1), 1e-300)
        totals = scales * np.concatenate([[0.0], *(margin.totals for margin in margins)])
        of_units, values, of_totals = np.linalg.svd(given.T * scales, full_matrices=False)
        rank = np.count_nonzero(values > 1e-10 * values[0])
        of_units, values, of_totals = of_units[:, :rank], values[:rank], of_totals[:rank]

        names = np.array(["", *(margin.name for margin in margins for _ in margin.totals)])
        contradicted = np.abs(totals - totals @ of_totals.T @ of_totals) > ROUNDING * np.abs(totals).max()
        if contradicted.any():
            raise InputError(f"the totals of {' and '.join(dict.fromkeys(names[contradicted]))} contradict each other")
        columns = population.model_matrix(formula)[:, known]
        for name in np.array(population.coding(formula).names)[_outside_span(columns, of_units)][::-1]:
            if name == INTERCEPT:
                raise InputError("the population's size does not follow from the totals", _SIZE_HINT)
            hint = "Give a total for each numeric term of the model, and for each level of each category."
            hint += f" The file's {', '.join(unused)} match no term." if unused else ""
            raise InputError(f'the total of the model\'s column "{name}" is not given, and does not follow', hint)
        basis = matrix[:, known]
        # A file may hold more than this model meets, and a size may serve only to turn shares into counts.
        spare = [INTERCEPT] if any(margin.of_shares for margin in stated) else []
        _refuse_unmet([own for own in margins if (own.of_codes if self.from_file else own.name not in spare)], basis)
        # Any weights that meet the given totals have the model's too.
        return basis @ (of_units @ (of_totals @ totals / values))

    def _refuse_misspelt(self, unused: list[str], margins: list[_Margin]) -> None:
        """A file's row that is passed over must not be one whose total would then be inferred from the others."""
        for name in unused:
            entry = self.entries[name]
            if isinstance(entry, dict):
                lacking = [own.name for own in margins if _could_be_rest(entry, self.entries[own.name])]
            else:
                lacking = [] if INTERCEPT in self.entries else [INTERCEPT]
            folded = {own.lower(): own for own in lacking}
            for near in get_close_matches(name.lower(), folded, 1, NEAR_NAME if isinstance(entry, dict) else 0.8):
                raise InputError(
                    f'the file\'s "{name}" is no term of the model, and looks like a misspelt "{folded[near]}"',
                    "Mend it. If it is another variable, rename it or take it out of the file.",
                )

    def _margins(self, population: Population, formula: Formula, known: np.ndarray) -> Iterator[_Margin]:
        terms: dict[str, int] = {}
        for number, (term, reading) in enumerate(zip(formula.terms, formula.readings, strict=True)):
            terms |= {term.text: number, reading.label: number}
        numbers = {_plain(name): number for name, number in terms.items()}
        for name, entry in self.entries.items():
            if name == INTERCEPT:
                yield _Margin(name, np.ones((1, known.sum())), np.array([entry], float), counts_units=True)
                continue
            parts = [name] if _plain(name) in numbers else name.split(":")
            if absent := [part for part in parts if _plain(part) not in numbers]:
                if self.from_file:
                    continue
                raise unknown("term of the model", absent[0], [*terms, INTERCEPT])
            factors = []
            for number in (numbers[_plain(part)] for part in parts):
                values = population.values(formula.terms[number], text=True).ravel()[known]
                factors.append((values, formula.readings[number].category or values.dtype.kind != "f"))
            yield _margin(name, entry, factors)


def _could_be_rest(levels: dict[str, float], entry: float | dict[str, float]) -> bool:
    """Only one level of a category can be inferred."""
    return isinstance(entry, dict) and len(levels) == 1 and levels.keys().isdisjoint(entry)


def _plain(term: str) -> str:
    return "".join(term.split()).replace("`", "").replace('"', "'")


def _margin(name: str, entry: float | dict[str, float], factors: list[tuple[np.ndarray, bool]]) -> _Margin:
    """`factors` are the values of the product's terms, and whether each is surely a category."""
    if not isinstance(entry, dict):
        if any(category for _, category in factors):
            raise InputError("a category needs a total for each level", "Write { a = 120, b = 340 }.", name)
        column = np.prod([values for values, _ in factors], axis=0)
        if entry < 0 and _is_indicator(column):
            raise InputError("the count is negative", place=name)
        return _Margin(name, column[None], np.array([entry], float), _is_indicator(column))
    categories = [values for values, category in factors if category] or [values for values, _ in factors]
    amounts = [values for values, category in factors if not category] if len(categories) < len(factors) else []
    counts_units = all(map(_is_indicator, amounts))
    columns = []
    for level, total in entry.items():
        labels = level.split(":") if len(categories) > 1 else [level]
        if len(labels) != len(categories):
            raise InputError(f'"{level}" needs a level of each category, with : between them', place=name)
        inside = np.all([_has_level(values, label) for values, label in zip(categories, labels, strict=True)], axis=0)
        if total and not inside.any():
            hint = unknown("level", level, level_labels(np.unique(categories[0]))).hint if len(labels) == 1 else ""
            raise InputError(
                f'the level "{level}" has a total, but no unit', f"{hint} Join it with another.".strip(), name
            )
        if total < 0 and counts_units:
            raise InputError(f'the count of "{level}" is negative', place=name)
        columns.append(np.prod([1.0 * inside, *amounts], axis=0))
    of_codes = not any(category for _, category in factors) and not all(map(_is_indicator, categories))
    return _Margin(name, np.array(columns), np.array(list(entry.values()), float), counts_units, of_codes)


def _is_indicator(values: np.ndarray) -> bool:
    """Then its total is a count of units, which may be given as a share."""
    return bool(np.isin(values, [0, 1]).all())


def _has_level(values: np.ndarray, label: str) -> np.ndarray:
    if values.dtype.kind != "f":
        return values == label
    try:
        return values == float({"true": "1", "false": "0"}.get(label.lower(), label))
    except ValueError:
        return np.zeros(len(values), bool)


def _as_counts(margins: list[_Margin]) -> list[_Margin]:
    """Shares are multiplied by the population's size. All that state that size must agree."""
    sizes = {own.name: own.totals.sum() for own in margins if own.complete and not own.of_shares}
    size = next(iter(sizes.values()), None)
    if size is not None and np.ptp(list(sizes.values())) > ROUNDING * size:
        sums = " and ".join(f"{name} to {total:,.10g}" for name, total in sizes.items())
        hint = "They must agree. Give all but one as shares that add up to 1."
        raise InputError(f"the margins contradict each other, since they add up differently: {sums}", hint)
    counts = []
    for margin in margins:
        if margin.of_shares:
            if size is None:
                raise InputError("these are shares, and the population's size is not given", _SIZE_HINT, margin.name)
            whole = margin.totals.sum() if margin.complete else 1.0
            if abs(whole - 1) > 10 * ROUNDING:
                raise InputError(f"the shares add up to {whole:.6g}, and not to 1", place=margin.name)
            margin = margin._replace(totals=margin.totals * size / whole)
        if margin.counts_units and size is not None and margin.totals.sum() > size * (1 + ROUNDING):
            problem = f"the levels add up to {margin.totals.sum():,.10g}, which is above the population's {size:,.10g}"
            raise InputError(problem, place=margin.name)
        counts.append(margin)
    return counts


def _outside_span(columns: np.ndarray, orthonormal: np.ndarray) -> np.ndarray:
    left = columns - columns @ orthonormal @ orthonormal.T
    return np.linalg.norm(left, axis=1) > 1e-8 * np.linalg.norm(columns, axis=1)


def _refuse_unmet(margins: list[_Margin], basis: np.ndarray) -> None:
    """Whoever states a total expects the weights to meet it."""
    orthonormal = np.linalg.qr(basis.T)[0]
    for margin in margins:
        if _outside_span(margin.columns, orthonormal).any():
            if margin.name == INTERCEPT:
                hint = "Give the model an intercept, or take this total out."
                raise InputError("the model has no terms that would meet the population's size", hint, margin.name)
            hint = "Put it into the model as it is here. A variable of codes is a category only as factor(name)."
            raise InputError("the model has no terms that would meet these totals", hint, margin.name)
