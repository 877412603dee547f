"""A study's methods on one real sample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pandas as pd

from simstudy.engine.declared_design import declare_design
from simstudy.engine.frames import to_columns
from simstudy.engine.replay import result_rows
from simstudy.engine.streams import stream
from simstudy.errors import InputError
from simstudy.files.given_frame import DeclaredLevels
from simstudy.methods.procedure import Outcome, Procedure
from simstudy.methods.remarks import REMARK_COLUMNS, standing_remarks
from simstudy.study.load import Study
from simstudy.study.schema import Analysis
from simstudy.survey.population import Population, is_gap
from simstudy.survey.sample import Sample


@dataclass
class _CompletedFile:
    table: pd.DataFrame
    flags: dict[str, pd.Series]
    labels: dict[str, Any]  # what tells it from the other files


class RealSample:
    def __init__(
        self,
        study: Study[Analysis],
        table: pd.DataFrame,
        weights: str | None,
        strata: str | None,
        clusters: Sequence[str],
        fpc: Sequence[str],
        declared_levels: DeclaredLevels | None = None,
    ) -> None:
        if table.empty:
            raise InputError("the sample has no rows")
        columns = to_columns(table)
        response = {name: ~is_gap(values) for name, values in columns.items() if is_gap(values).any()}
        data = Population(columns, (1, len(table)), list(response))
        data.real = True
        data.declared_levels = declared_levels or {}
        draw = declare_design(data, weights, strata, clusters, fpc)
        self.study = study
        self.table = table
        self.sample = Sample(data, draw, response, partial(stream, study.header.seed, 1, 0))
        for scenario in study.scenarios:
            with study.blame(scenario.labels):
                for procedure in scenario.procedures:
                    procedure.check(data, data.size)

    @cached_property
    def _outcomes(self) -> list[tuple[dict[str, Any], Procedure, Outcome]]:
        """With each scenario's levels."""
        return [
            (scenario.labels, procedure, procedure.run(self.sample))
            for scenario in self.study.scenarios
            for procedure in scenario.procedures
        ]

    def estimates(self) -> pd.DataFrame:
        """Rows shaped like a run's replicates."""
        rows = []
        for levels, procedure, outcome in self._outcomes:
            labels = levels | {"population": 1, "replicate": 1}
            rows += [labels | row for row in result_rows(procedure, outcome, self.sample, 0)]
        return pd.DataFrame(rows)

    def remarks(self) -> pd.DataFrame:
        """Cautions, and what `auto` chose."""
        rows = [
            [*levels.values(), *remark.row(procedure.label)]
            for levels, procedure, outcome in self._outcomes
            for remark in standing_remarks((name, series[0]) for name, series in outcome.facts.items())
        ]
        return pd.DataFrame(rows, columns=[*self.study.swept, *REMARK_COLUMNS])

    def completed(self) -> pd.DataFrame:
        """The file with gaps filled and flagged in `<item>_imputed`. Several methods' files are stacked."""
        files = [
            file
            for scenario in self.study.scenarios
            for procedure in scenario.procedures
            if procedure.method.properties.imputes
            for file in self._files(procedure, scenario.labels)
        ]
        if not files:
            raise InputError("no method of this study imputes", place="--completed")
        stacked = []
        for file in files:
            added = file.flags | (file.labels if len(files) > 1 else {})
            for name in added.keys() & set(file.table):
                raise InputError(f'the data already have a column "{name}"', place="--completed")
            stacked.append(file.table.assign(**added))
        return pd.concat(stacked, ignore_index=True)

    def _files(self, procedure: Procedure, levels: dict[str, Any]) -> Iterator[_CompletedFile]:
        members = procedure.complete(self.sample).members()
        for number, member in enumerate(members, 1):
            file = _CompletedFile(self.table.copy(), {}, levels | {"method": procedure.label})
            if len(members) > 1:
                file.labels["imputation"] = number
            for item, imputed in member.imputed.items():
                if not imputed.failure[0]:
                    file.table[item] = imputed.values[0]
                file.flags[f"{item}_imputed"] = (file.table[item].notna() & self.table[item].isna()).astype(int)
            yield file
