"""A user's variance estimator."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.methods.completed import Completed
from simstudy.methods.pipeline import Pipeline
from simstudy.methods.situation import Situation
from simstudy.plugins.calling import name_in_frame, one_number, recording, unit_tables, with_weights
from simstudy.plugins.design import Design
from simstudy.plugins.function import PluginOptions
from simstudy.plugins.learners.imputation import LearnedImputation
from simstudy.plugins.r.function import WARNINGS, Batch, Questions, RPlugin, columns_in, kinds_of, levels_for, seeds_for
from simstudy.plugins.r.wire import Answer
from simstudy.survey.columns import blanked, is_gap
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.variance.estimators.base import Variance, VarianceEstimator


class VariancePlugin(PluginOptions, VarianceEstimator):
    """The function gets the completed sample, with the flags `<item>_imputed`, and returns a variance.

    It also gets the steps' by-products, such as `<item>_prediction`, but for those whose name a variable has.
    If it has a parameter `estimand`, that is a function from such a DataFrame to the estimate.
    """

    arguments_given = ("sample", "rng")
    later_keys = ("estimands",)
    python = True

    def supplied(self) -> list[str]:
        return ["estimand"] * self._wants_estimand + ["design"] * self.wants_design

    @property
    def _wants_estimand(self) -> bool:
        return "estimand" in self.keywords().names

    def check(self, method: Pipeline, estimand: Estimand, population: Population) -> None:
        """Only a learner gives the columns that its adjustment is made of, and `estimand` knows nothing of them."""
        if Situation.of(method, estimand, population).method.bias_adjusted:
            adjusting = (step for step in method.steps if step.properties.bias_adjusted)
            if self._wants_estimand or not all(isinstance(step, LearnedImputation) for step in adjusting):
                raise InputError(
                    f"{self.function.name} does not suit this method: a bias-adjusted estimate does not follow from "
                    "the completed sample alone",
                    'After impute = "sklearn", use its predictions and probabilities, with no parameter estimand.',
                )

    def estimate_all(self, completed: Completed, estimands: Sequence[Estimand], level: float) -> list[Variance]:
        sample = completed.sample
        columns = sample.all_columns()
        states = {name: completed.imputation(name) for name in completed.imputed if name in columns}
        flags = {name: ~own.reached.observed([name]) & ~is_gap(own.column(name)) for name, own in states.items()}
        columns |= {name: np.where(flag, completed.imputed[name].values, columns[name]) for name, flag in flags.items()}
        written = completed.state(estimands[0]).written
        columns |= {name: np.broadcast_to(values, sample.weights.shape) for name, values in written.items()}
        columns = self.derived.added_to(columns)
        columns |= {f"{name}_imputed": flag for name, flag in flags.items()}
        variances = []
        for estimand in estimands:
            values = np.full(len(sample.weights), np.nan)
            failure = np.zeros(len(sample.weights), np.int32)
            supplied: dict[str, Any] = {"estimand": partial(_estimate, estimand)} if self._wants_estimand else {}
            given = with_weights(
                _with_by_products(columns, completed, estimand), sample.weights * completed.factors(estimand)
            )
            wanted = sample.wanted & (completed.estimate(estimand).failure == 0)
            if isinstance(self.function, RPlugin):
                variances.append(self._in_r(self.function, completed, estimand, given, wanted))
                continue
            for r, units, frame in unit_tables(given, sample.present, wanted):
                with recording(self.function, sample, failure, r):
                    rng = sample.stream(f"variance:{completed.label}:{self.function.name}:{r}")
                    supplied |= {"design": Design(sample, r, units)} if self.wants_design else {}
                    values[r] = one_number(self.call(frame, rng, **supplied))
            variances.append(Variance(values, failure))
        return variances

    def _in_r(
        self,
        function: RPlugin,
        completed: Completed,
        estimand: Estimand,
        given: dict[str, np.ndarray],
        wanted: np.ndarray,
    ) -> Variance:
        sample = completed.sample
        kinds = kinds_of({name: given[name] for name in [*_columns_needed(estimand).values(), "weight"]})

        def answer(question: Answer) -> float:
            return _estimate(estimand, pd.DataFrame(columns_in(question, kinds))) if question.numbers.any() else np.nan

        seeds = seeds_for(sample, f"variance:{completed.label}:{function.name}")
        design_of = sample if self.wants_design else None
        batch = Batch(given, 1 * sample.present, wanted, seeds, levels_for(sample, given), design_of)
        found = function.numbers(batch, self.options, Questions(kinds, answer) if self._wants_estimand else None)
        failure = np.zeros(len(wanted), np.int32)
        for r, problem in found.problems.items():
            failure[r] = sample.reasons.code(f"{function.name} {problem}")
        return Variance(found.values, failure, facts={WARNINGS: found.warnings})


def _with_by_products(
    columns: dict[str, np.ndarray], completed: Completed, estimand: Estimand
) -> dict[str, np.ndarray]:
    """A unit that did not reach the step has a gap in them."""
    made = {
        name: blanked(np.broadcast_to(values, state.reached.sampled.shape), state.reached.sampled)
        for state in completed.state(estimand).history()
        for name, values in state.by_products().items()
    }
    return columns | {name: values for name, values in made.items() if name not in columns}


def _columns_needed(estimand: Estimand) -> dict[str, str]:
    """Each variable's name in a plug-in's frame."""
    return {name: name_in_frame(name) for name in estimand.needs}


def _estimate(estimand: Estimand, frame: pd.DataFrame) -> float:
    frame = frame[frame["weight"] != 0]
    series = {name: frame[column] for name, column in _columns_needed(estimand).items()}
    columns = {name: v.to_numpy(float if v.dtype.kind in "biuf" else str)[None] for name, v in series.items()}
    weights = frame["weight"].to_numpy()[None] if estimand.weighted else np.ones((1, len(frame)))
    columns |= {name: expression.evaluate(columns, weights.shape) for name, expression in estimand.derived.items()}
    columns |= {domain.key: domain.evaluate(columns, weights.shape) for domain in estimand.domains}
    inside = columns[estimand.where.key] if estimand.where else 1.0
    return float(estimand.estimate(columns, weights * inside)[0])
