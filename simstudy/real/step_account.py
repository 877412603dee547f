"""What each step of a method did to a real sample: the units kept, their weights, and the totals met."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from simstudy.errors import counted
from simstudy.language.formulas import Formula
from simstudy.methods.answering import Answered, Answering
from simstudy.methods.base import Stepped, first_failure
from simstudy.methods.imputation.base import AfterImputation
from simstudy.methods.weighting.base import AfterWeighting
from simstudy.methods.weighting.calibration import Calibration
from simstudy.methods.written.line import RECORDED
from simstudy.methods.written.lines import Lines
from simstudy.real.completion import completions
from simstudy.real.sample import Prepared
from simstudy.study.names import listed
from simstudy.variance.procedure import Procedure, weight_cv

MOST_TOTALS = 24


def step_lines(prepared: Prepared, procedure: Procedure) -> list[str]:
    """Of the first imputation. A step that differs by estimand has a line for each."""
    method = procedure.method
    written_out = isinstance(method.steps[0], Lines | Answering)
    if len(method.steps) == 1 and not (method.properties.adjusts_weights or written_out):
        return []
    estimands: dict[tuple[int, str, str], list[str]] = defaultdict(list)
    for part, completed in completions(prepared, procedure):
        for name, estimand in zip(part.estimands, completed.estimands, strict=True):
            for state in completed.state(estimand).history():
                estimands[method.entry(state.task.number), state.task.step.kind, _what_it_did(state)].append(name)
                if np.any(state.failure):
                    break
    lines = []
    for (number, kind, text), names in sorted(estimands.items(), key=lambda pair: pair[0][0]):
        families = dict.fromkeys(prepared.scenario.families.get(name, name) for name in names)
        whose = "" if len(set(names)) == len(procedure.estimands) else f", for {listed(list(families))}"
        lines.append(f"{procedure.label}, step {number} ({kind or 'a plug-in'}{whose}): {text}.")
    return lines


def _what_it_did(state: Stepped) -> str:
    filled = state.filled
    if failure := np.max(first_failure(state.failure, *(own.failure for own in filled.values()))):
        return f"failed; {state.reached.reasons[failure]}"
    counts = [f"{counted(state.reached.recipients(item).sum(), 'value')} of {item}" for item in filled]
    recorded = [f"{name} is {series[0]:.6g}" for name, series in state.facts.items() if name.startswith(RECORDED)]
    if isinstance(state, Answered):
        return "; ".join(["gave its own estimates", *recorded])
    if isinstance(state, AfterImputation):
        return f"imputed {listed(counts) or 'nothing'}"
    if isinstance(state, AfterWeighting):
        weights = state.reached.weights * state.own_factors
    elif state.task.step.properties.adjusts_weights:
        weights = state.unit_weights * state.reached.sampled
    else:
        return "; ".join(
            [f"wrote {listed([name for name in state.task.filled if name in state.written]) or 'nothing'}", *recorded]
        )
    kept = weights[weights != 0]
    parts = [
        f"kept {len(kept):,} of {counted(state.reached.present.sum(), 'unit')}",
        f"weights from {kept.min():,.4g} to {kept.max():,.5g}, with a CV of {weight_cv(weights)[0]:.1f}% "
        f"and a sum of {kept.sum():,.8g}",
    ]
    if isinstance(step := state.task.step, Calibration) and isinstance(state, AfterWeighting):
        totals = [f"{total:,.8g} for {name}" for name, total in _totals(state, step.model, weights).items()]
        more = f", and {len(totals) - MOST_TOTALS:,} more" if len(totals) > MOST_TOTALS else ""
        parts.append(f"totals met: {', '.join(totals[:MOST_TOTALS])}{more}")
    return "; ".join([*parts, *_totals_moved(state), *recorded])


def _totals(state: AfterWeighting, model: Formula, weights: np.ndarray) -> dict[str, float]:
    """Of the model of this state's step, with every level of its categories."""
    coding = state.reached.reference.coding(model.through_origin(), full_rank=False) if model.terms else None
    if coding is None:
        return {"units": weights.sum()}
    totals = np.vecdot(state.reached.model_columns(coding)[0], weights[0])
    return dict(zip(coding.spelled_names(), totals, strict=True))


def _totals_moved(state: Stepped) -> Iterator[str]:
    """A later step may undo a calibration."""
    for earlier in state.before.history():
        if isinstance(earlier, AfterWeighting) and isinstance(step := earlier.task.step, Calibration):
            inside = earlier.reached.present
            met, now = (
                np.array(list(_totals(earlier, step.model, own.unit_weights * inside).values()))
                for own in (earlier, state)
            )
            change = np.max(np.abs(now - met) / np.where(met, np.abs(met), np.inf))
            if change > 1e-6:
                yield f"the totals of step {earlier.task.number} are now missed by up to {100 * change:.2g}%"
