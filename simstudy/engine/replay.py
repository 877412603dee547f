"""One replicate on its own, with its rows and its sample in the forms that users read."""

import pdb
from typing import Any

import numpy as np
import pandas as pd

from simstudy.engine.group import Group
from simstudy.engine.population import PreparedPopulation
from simstudy.engine.results import VALUES
from simstudy.plugins.calling import unit_tables, with_weights
from simstudy.survey.columns import Columns
from simstudy.survey.sample import Sample
from simstudy.survey.scope import sample_within
from simstudy.variance.procedure import Outcome, Procedure


def result_rows(procedure: Procedure, outcome: Outcome, sample: Sample, r: int) -> list[dict[str, Any]]:
    """One replicate of a procedure, shaped like a run's rows. The true values are left missing."""
    rows = []
    for output, computed in zip(procedure.outputs(), outcome.rows, strict=True):
        row: dict[str, Any] = {"method": procedure.label, "estimand": output.estimand}
        row["variance_estimator"] = output.variance_estimator
        for name in VALUES:
            series = computed._asdict().get(name)
            row[name] = np.nan if series is None else series[r]
        row["error"] = sample.reasons[computed.failure[r]]
        rows.append(row)
    return rows


class Replay:
    """Only the replicate's own block is drawn. Populations and replicates are numbered from 1."""

    def __init__(self, group: Group, frame: Columns, population: int, replicate: int) -> None:
        block, self._row = divmod(replicate - 1, group.setting.block_size)
        whole = PreparedPopulation(group.setting, frame, population)
        whole.check(group.procedures)
        self._population = whole.of_block(block, group.procedures)
        self._sample = self._population.sample(block, self._row + 1)
        self._sample.wanted = np.arange(self._row + 1) == self._row

    def sample(self, procedures: list[Procedure]) -> pd.DataFrame:
        """As an imputer would get it; and as `method.name`, what the lines write and the weights they leave."""
        sample = sample_within(self._sample, frozenset())
        columns = with_weights(sample.all_columns(), sample.weights)
        for procedure in procedures:
            for name, values in procedure.written(self._sample).items():
                columns.setdefault(f"{procedure.label}.{name}", np.broadcast_to(values, sample.weights.shape))
        (unit_table,) = unit_tables(columns, sample.present, sample.wanted)
        return unit_table.frame

    def rows(self, procedure: Procedure) -> list[dict[str, Any]]:
        self._sample.reasons.last_error = None
        outcome = self._population.failing_without_truth(procedure, procedure.run(self._sample), self._sample)
        rows = result_rows(procedure, outcome, self._sample, self._row)
        for row in rows:
            row["truth"] = self._population.truth_for(procedure.estimands[row["estimand"]], self._sample)[self._row]
        return rows

    def debug(self, procedure: Procedure) -> None:
        """After `rows`: at the line where a plug-in raised, and otherwise at the start of the method."""
        if error := self._sample.reasons.last_error:
            pdb.post_mortem(error.__traceback__)
        else:
            pdb.runcall(procedure.run, self._sample)
