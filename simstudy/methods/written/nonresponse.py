"""What nonresponse adds to the variance of an estimator that is written as lines.

For each respondent, the lines are followed again as if it had not responded, with every fit and sum held as it is. The
difference D between its two linearised values is what its response changes. After regression imputation or weighting,
D is the residual times the weight that the estimate gives it, which leads to the errors of the built-in steps.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from simstudy.kernels.counting import mean_rank_shares
from simstudy.kernels.logistic import fit_odds
from simstudy.language.with_gaps import times, without_gaps
from simstudy.methods.derivative import Derivative, ErrorTerm
from simstudy.methods.written.estimating import Estimating, has_variables
from simstudy.methods.written.fit import Fit
from simstudy.methods.written.operations import WEIGHT, Pointwise, Terms, Values, observed_name
from simstudy.methods.written.workspace import Workspace
from simstudy.survey.columns import blanked
from simstudy.survey.sample import Sample

MOST_LEVELS = 12  # of a variable that says who responds


@dataclass
class _Otherwise:
    """The lines' values for each unit, had it not responded."""

    frames: list[Values]
    written: Values  # the last of each name


class Counterfactuals:
    def __init__(
        self, workspace: Workspace, reached: Sample, weights: np.ndarray, items: list[str], fed: tuple[str, ...]
    ) -> None:
        """`weights` are those after the lines. `items` come to them with their gaps, and `fed` are imputed."""
        self._fed = fed
        self._space, self._reached, self._weights = workspace, reached, weights
        read = workspace.entering
        self._items = [item for item in items if item in read or observed_name(item) in read]
        self._kept = (weights != 0) | ~reached.sampled
        self._last_line = {line.name: number for number, (line, _) in enumerate(workspace.frames)}

    def _is_early(self, item: str) -> bool:
        """Whether it is filled before the weights are changed."""
        return self._last_line.get(item, np.inf) < self._last_line.get(WEIGHT, -1)

    def _weights_at(self, item: str) -> np.ndarray:
        return self._reached.weights if self._is_early(item) else self._weights

    def _lacking(self, item: str) -> Values:
        values = self._space.sample.column(item)
        return {observed_name(item): np.zeros(values.shape), item: blanked(values, np.zeros(values.shape, bool))}

    def _follow(self, changed: Values, filled: Collection[str] = ()) -> _Otherwise:
        """Once an item that is `filled` has its last value, the later lines see the actual one again."""
        current = self._space.entering | dict(changed)
        frames: list[Values] = []
        last: Values = {}
        for number, (line, frame) in enumerate(self._space.frames):
            values = {name: current[name] for name in line.inputs}
            for operation in line.operations:
                as_it_is = frame.values[operation.output]
                if all(values[name] is frame.values[name] for name in operation.inputs):
                    values[operation.output] = as_it_is
                elif isinstance(operation, Pointwise):
                    values[operation.output] = operation.of(values)
                elif isinstance(operation, Estimating):
                    known = has_variables(operation.formula, values)
                    values[operation.output] = as_it_is if known is True else np.where(known, as_it_is, np.nan)
                else:
                    values[operation.output] = as_it_is
            frames.append(values)
            current[line.name] = last[line.name] = values[line.output]
            if line.name in filled and number == self._last_line[line.name]:
                current[line.name] = frame.values[line.output]
        return _Otherwise(frames, current | dict(last))

    @cached_property
    def _indicators(self) -> dict[str, np.ndarray]:
        """The variables that the lines read, and that could say who responds."""
        sample = self._space.sample
        return {
            name: values
            for name, values in self._space.entering.items()
            if name in sample.drawn
            or name not in sample.response
            and name in sample.reference.columns
            and len(sample.levels(name)) <= MOST_LEVELS
        }

    @cached_property
    def _without_items(self) -> dict[str, _Otherwise]:
        """The items are lost one after another, the last written first, so that no error is counted twice."""
        changed, found = dict(self._space.entering), {}
        for item in sorted(self._items, key=lambda item: -self._last_line.get(item, len(self._space.frames))):
            counted = self._weights_at(item) != 0
            given, lacking = (
                counted & own for own in (self._space.sample.response[item], ~self._space.sample.response[item])
            )
            if not lacking.any():
                continue
            changed |= self._lacking(item)
            for name, values in self._indicators.items():
                if_given, if_lacking = (
                    np.take_along_axis(values, own.argmax(axis=1)[:, None], 1) for own in (given, lacking)
                )
                mixed = (given & (values == if_lacking) | lacking & (values == if_given)).any(axis=1, keepdims=True)
                if not mixed.all():
                    changed[name] = np.where(mixed, changed[name], if_lacking)
            found[item] = self._follow(changed, self._items)
        return found

    @cached_property
    def _dropped(self) -> _Otherwise:
        """With the values of a unit that lost its weight, in each variable that alone is enough to lose it."""
        space, sample = self._space, self._space.sample
        first = (~self._kept).argmax(axis=1)[:, None]
        candidates = [self._lacking(item) for item in self._items]
        for name, values in self._indicators.items():
            as_dropped = np.take_along_axis(values, first, 1)
            candidates.append({name: np.broadcast_to(as_dropped, values.shape)})
            for item in self._items:
                if not (sample.response[item] & (values == as_dropped) & ~self._kept).any():
                    candidates[-1].update(self._lacking(item))
        changed: dict[str, np.ndarray] = {}
        for candidate in candidates:
            weights = times(self._follow(candidate).written[WEIGHT], sample.sampled)
            decides = ~(weights != 0).any(axis=1, keepdims=True)
            for name in candidate.keys() & space.entering.keys():
                changed[name] = np.where(decides, candidate[name], changed.get(name, space.entering[name]))
        return self._follow(changed)

    def _through_sums(self, frames: list[Values], sums: list[tuple[int, Terms]]) -> np.ndarray:
        return reduce(np.add, [terms(frames[number]) for number, terms in sums] or [np.zeros(self._weights.shape)])

    def add_errors(self, derivative: Derivative, sums: list[tuple[int, Terms]], by_last: Values) -> np.ndarray | float:
        """`by_last` are the derivatives by what the lines leave; for an item, through the later lines too.

        Returns what the way of responding adds to the units' terms.
        """
        space = self._space
        so_far = actual = self._through_sums([frame.values for _, frame in space.frames], sums)
        items = []
        for item, otherwise in self._without_items.items():
            before, so_far = so_far, self._through_sums(otherwise.frames, sums)
            difference = without_gaps(before - so_far)
            for name in by_last.keys() & self._moved_by[item]:
                difference += without_gaps(times(by_last[name], space.values[name] - otherwise.written[name]))
            items.append((item, difference, otherwise.written[item], by_last.get(item)))
        for own in (own for own in items if not self._is_early(own[0])):
            self._add_item(derivative, *own)
        terms: np.ndarray | float = 0.0
        if not self._kept.all():
            difference = without_gaps(actual - self._through_sums(self._dropped.frames, sums))
            difference = self._kept * (difference + self._weights * by_last[WEIGHT] + derivative.by_count)
            terms = self._at_fixed_size(difference)
            self._add_stage(derivative, difference)
        for own in (own for own in items if self._is_early(own[0])):
            self._add_item(derivative, *own)
        return terms

    def _add_item(
        self, derivative: Derivative, item: str, difference: np.ndarray, stand_ins: np.ndarray, own: np.ndarray | None
    ) -> None:
        space, sample, weights = self._space, self._reached, self._weights_at(item)
        responded = space.sample.response[item] | (weights == 0)
        difference *= responded & (weights != 0)
        if own is None or np.isnan(times(stand_ins, self._weights)).any():
            # No value stands in for the item, so the chance p of responding gives (1 − p) D².
            rates = self._nonresponse_rates(derivative, responded)
            squares = rates * difference**2 + self._lasting_errors(derivative, item, difference, 1 - rates) ** 2
            errors = np.copysign(np.sqrt(squares), difference)
            derivative.add_error(
                ErrorTerm(sample, np.ones(rates.shape), errors, np.ones(rates.shape, bool), rates_of=responded)
            )
            return
        predictions = without_gaps(space.frames[0][1].full(stand_ins))
        given = np.abs(weights) * space.sample.response[item]
        residuals = (given != 0) * (space.sample.zero_filled(item) - predictions)
        # A respondent's error is what it changes beyond its own value. A nonrespondent's own residual is lost.
        errors = difference - own * residuals
        # A shift that the lines give to the nonrespondents is no part of their residuals.
        residuals -= (np.vecdot(given, residuals) / given.sum(axis=1))[:, None]
        residuals += 1e-100 * (residuals == 0)
        through_sums, residuals = errors / residuals, responded * residuals
        if fitted_on := self._filled_before(item):
            # Other units' residuals may stand in for these, so what is out of proportion to them is kept apart.
            most = 10 * given * (np.abs(errors).sum(axis=1) / np.vecdot(given, np.abs(residuals)))[:, None]
            beyond = np.abs(through_sums) > most
            derivative.add_error(ErrorTerm(sample, 1.0 * beyond, beyond * errors, np.ones(beyond.shape, bool)))
            through_sums = np.where(beyond, 0.0, through_sums)
        error = ErrorTerm(sample, through_sums, residuals, responded, predictions=predictions, fitted_on=fitted_on)
        if (chances := self._fitted(observed_name(item))) is not None:
            error.odds = without_gaps(1 / chances.clip(1e-3) - 1)
        derivative.add_item_error(item, error, -own * ~responded)

    @cached_property
    def _moved_by(self) -> dict[str, set[str]]:
        """Each item's own name, and the other variables that its loss is the first to move."""
        taken, moved = {WEIGHT, *self._items}, {}
        for item, otherwise in self._without_items.items():
            names = {name for name, values in self._space.values.items() if otherwise.written[name] is not values}
            moved[item] = names - taken | names & {item}
            taken |= names
        return moved

    def _filled_before(self, item: str) -> tuple[str, ...]:
        """The imputed variables that its own last value depends on."""
        needed, found = {item}, []
        for number in range(self._last_line[item], -1, -1):
            line = self._space.frames[number][0]
            if line.name in needed:
                found += [line.name] * (line.name in self._items and line.name != item)
                needed = needed - {line.name} | set(line.inputs)
        return (*found, *needed.intersection(self._fed))

    def _lasting_errors(self, derivative: Derivative, item: str, difference: np.ndarray, chances: np.ndarray) -> Any:
        """A written estimate may rest on a fit of the item alone. Then p D need not be a unit's own share."""
        fitted = self._fitted(item)
        if fitted is None or item not in derivative.by_target:
            return 0.0
        residuals = without_gaps(self._space.entering[item] - fitted)
        return (chances * difference - derivative.by_target[item] * residuals) / np.sqrt(chances.clip(0.01))

    def _fitted(self, outcome: str) -> np.ndarray | None:
        """By the last line that fits this outcome."""
        for line, frame in reversed(self._space.frames):
            if isinstance(line.operations[-1], Fit) and line.expressions[0].text.strip("`") == outcome:
                return frame.values[line.output]
        return None

    def _nonresponse_rates(self, derivative: Derivative, responded: np.ndarray) -> np.ndarray:
        """By a logistic model in the lines' own predictors; or else in each unit's cell."""
        weights = np.abs(self._weights)
        rates = derivative.cells().ratio(weights * ~responded, weights)
        roots = [root for _, frame in self._space.frames for root in frame.records.values() if root.terms.known is None]
        if not roots:
            return rates
        scores = [mean_rank_shares(root.predictor, weights != 0)[:, None] for root in roots]
        x = np.concatenate([self._reached.intercept, *scores], axis=1)
        odds, failure = fit_odds(x, responded, 1.0 * (weights != 0), warm=False)
        return np.where(failure[:, None], rates, odds / (1 + odds))

    @cached_property
    def _odds(self) -> np.ndarray:
        """c − 1, where c are the factors on the weights, scaled so that the respondents stand for all."""
        entering = self._reached.weights
        scale = entering.sum(axis=1, keepdims=True) / (self._weights * self._reached.present).sum(axis=1, keepdims=True)
        incomplete = ~self._kept.all(axis=1, keepdims=True)
        return incomplete * self._reached.present * (scale * self._weights * self._reached.inverse_weights - 1)

    def _at_fixed_size(self, difference: np.ndarray) -> np.ndarray:
        """What a subsample of fixed size adds to each unit's term: it takes out their common part (Hájek, 1964)."""
        sample, terms = self._space.sample, np.zeros(difference.shape)
        for name in sample.subsamples.keys() & self._space.entering.keys():
            (chances, shares), drawn = sample.subsamples[name], self._space.entering[name]
            weights = drawn * (1 - chances)
            common = shares * np.nan_to_num(np.vecdot(weights, difference) / np.vecdot(weights, shares))[:, None]
            terms += common * (chances - drawn)
            difference -= common * self._kept
        return terms

    def _add_stage(self, derivative: Derivative, difference: np.ndarray) -> None:
        sample, kept, odds = self._reached, self._kept, self._odds
        if np.array_equal(self._weights[kept & sample.present], sample.weights[kept & sample.present]):
            rates = derivative.cells().ratio(sample.weights * ~kept, sample.weights).clip(0, 1)
            error = ErrorTerm(sample, np.sqrt(rates), difference, np.ones(kept.shape, bool), rates_of=kept)
            derivative.add_stage(error, 1 - rates)
            return
        adjusted = sample.weights * (1 + odds)
        error = ErrorTerm(
            sample, sample.weights * odds, difference / np.where(adjusted, adjusted, np.inf), kept, odds=odds
        )
        derivative.add_stage(error, chance := 1 / (1 + np.maximum(odds, 0)))
        derivative.adjusted_later.append((chance, ()))
