"""What a study's methods add to a real sample's file: imputed values, and adjusted weights."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.files.completed import Additions
from simstudy.methods.base import first_failure
from simstudy.methods.completed import Completed
from simstudy.real.sample import Prepared, RealSample, computable_derived
from simstudy.study.factors import column_for
from simstudy.survey.columns import blanked, is_gap
from simstudy.variance.procedure import Procedure


@dataclass
class _Copy:
    """Of the file. Arrays have an entry for each of its rows."""

    labels: dict[str, Any]  # what tells it from the other copies
    imputed: dict[str, np.ndarray] = field(default_factory=dict)  # with a gap where nothing was
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    rewritten: dict[str, np.ndarray] = field(default_factory=dict)  # the items whose observed values lines change


def additions(sample: RealSample) -> Additions:
    """A copy of the file for each imputation by each method. Every copy has the weights of its scenario's methods."""
    copies = []
    for prepared in sample.scenarios:
        procedures = prepared.scenario.procedures
        weights = {name: values for one in procedures for name, values in _adjusted_weights(prepared, one).items()}
        imputed = [copy for one in procedures if one.method.properties.imputes for copy in _imputed(prepared, one)]
        for copy in imputed or [_Copy(_labels(prepared))] * bool(weights):
            # Weights that follow an imputed variable differ from one imputation to the next.
            own = {name: copy.columns.get(name, values) for name, values in weights.items()}
            copy.columns = (
                _new_variables(prepared, copy, sample.table.header)
                | _derived(prepared, copy, sample.table.header)
                | {f"{item}_written": values for item, values in copy.rewritten.items()}
                | own
            )
            copies.append(copy)
    if not copies:
        raise InputError("no method of this study imputes or adjusts the weights", place="--completed")
    filled, added = [], []
    for copy in copies:
        rows = pd.RangeIndex(len(sample.table))
        values = {item: _with_gaps(own) for item, own in copy.imputed.items()}
        flags = {f"{item}_imputed": own.notna().astype(int) for item, own in values.items()}
        columns = {name: _with_gaps(own) for name, own in copy.columns.items()}
        filled.append(pd.DataFrame({name: own for name, own in values.items() if name not in columns}, rows))
        added.append(pd.DataFrame(columns | flags | (copy.labels if len(copies) > 1 else {}), rows))
    stacked = Additions(len(copies), *(pd.concat(frames, ignore_index=True) for frames in (filled, added)))
    for name in set(stacked.added).intersection(sample.table.header):
        raise InputError(f'the data already have a column "{name}"', "Rename it.", "--completed")
    return stacked


def imputed_counts(prepared: Prepared, procedure: Procedure) -> dict[str, int]:
    (first,) = _imputed(prepared, procedure, most=1)
    return {item: int(_with_gaps(values).count()) for item, values in first.imputed.items()}


def completions(prepared: Prepared, procedure: Procedure) -> list[tuple[Procedure, Completed]]:
    """For each scope of its estimands."""
    parts = procedure.by_scope(prepared.data).items()
    return [(part, part.shared_completion(part.sample_within(prepared.sample, key))) for key, part in parts]


def _labels(prepared: Prepared) -> dict[str, Any]:
    several = any(procedure.method.properties.completions > 1 for procedure in prepared.scenario.procedures)
    taken = ["imputation"] if several else []
    return {column_for(name, taken): level for name, level in prepared.scenario.labels.items()}


def _with_gaps(values: np.ndarray) -> pd.Series:
    return pd.Series(values) if values.dtype.kind == "f" else pd.Series(values, dtype="string").replace("", pd.NA)


def _in_all_rows(prepared: Prepared, values: np.ndarray) -> np.ndarray:
    """With a gap in each row of weight 0."""
    kept = prepared.design.kept
    return blanked(values[kept.cumsum() - 1], kept)


def _imputed(prepared: Prepared, procedure: Procedure, most: int | None = None) -> list[_Copy]:
    """An item that is imputed within several scopes has the values of the widest."""
    labels = _labels(prepared) | {"method": procedure.label}
    count = procedure.method.properties.completions
    copies = [_Copy(labels | ({"imputation": number + 1} if count > 1 else {})) for number in range(count)][:most]
    for _, completed in sorted(completions(prepared, procedure), key=lambda pair: pair[1].sample.present.sum()):
        for copy, member in zip(copies, completed.members(), strict=False):
            for item, imputed in member.imputed.items():
                if item not in prepared.data.columns:
                    continue
                state = member.imputation(item)
                usable = (state.unit_weights != 0)[0] & (first_failure(state.failure, imputed.failure)[0] == 0)
                filled = state.reached.recipients(item)[0] & usable
                copy.imputed[item] = _in_all_rows(prepared, blanked(imputed.values[0], filled))
                if (
                    item in state.written
                    and (usable & ~filled & (imputed.values != member.sample.column(item))[0]).any()
                ):
                    copy.rewritten[item] = _in_all_rows(prepared, blanked(imputed.values[0], usable))
    for number, copy in enumerate(copies):
        copy.columns = _adjusted_weights(prepared, procedure, number)
    return copies


def _new_variables(prepared: Prepared, copy: _Copy, header: list[str]) -> dict[str, np.ndarray]:
    columns = {}
    for name, values in prepared.data.columns.items():
        if name not in header:
            own = _in_all_rows(prepared, values[0])
            columns[name] = np.where(is_gap(own), copy.imputed[name], own) if name in copy.imputed else own
    return columns


def _derived(prepared: Prepared, copy: _Copy, header: list[str]) -> dict[str, np.ndarray]:
    """From the completed values, with a gap where the result is not a finite number."""
    stored, scopes, columns = dict(prepared.data.columns.items()), prepared.data.scopes, {}

    def completed(name: str) -> np.ndarray:
        own = _in_all_rows(
            prepared, (blanked(stored[name], scopes[name].applies) if name in scopes else stored[name])[0]
        )
        return np.where(is_gap(own), copy.imputed[name], own) if name in copy.imputed else own

    for name, variable in computable_derived(prepared.scenario, header).items():
        values = variable.on({own: completed(own) for own in variable.variables})
        columns[name] = blanked(values, np.isfinite(values)) if values.dtype.kind == "f" else values
    return columns


def _adjusted_weights(prepared: Prepared, procedure: Procedure, member: int = 0) -> dict[str, np.ndarray]:
    """One column for the method, or one for each estimand where they differ. Outside a scope nothing is adjusted.

    The levels of a `by` have the same variables, and so the same weights.
    """
    if not procedure.method.properties.adjusts_weights:
        return {}
    labels = {name: prepared.scenario.families.get(name, name) for name in procedure.estimands}
    by_estimand = {}
    for part, completed in completions(prepared, procedure):
        for name, estimand in zip(part.estimands, completed.estimands, strict=True):
            if labels[name] in by_estimand:
                continue
            state = completed.members()[member].state(estimand)
            adjusted = np.where(completed.start.sample.present, completed.members()[member].factors(estimand), 1.0)
            factors = np.where(np.any(state.failure), np.nan, adjusted)
            weights = _in_all_rows(prepared, (prepared.sample.weights * factors)[0])
            by_estimand[labels[name]] = np.where(prepared.design.kept, weights, 0.0)
    first, *others = by_estimand.values()
    if all(np.array_equal(first, other, equal_nan=True) for other in others):
        return {f"{procedure.label}_weight": first}
    return {f"{procedure.label}_weight_{label}": by_estimand[label] for label in labels.values()}
