"""A study's methods on one real sample, whose design is given by columns as in R's `svydesign`."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.engine.frames import to_columns
from simstudy.engine.results import VALUES
from simstudy.engine.streams import stream
from simstudy.errors import InputError
from simstudy.language.options import at
from simstudy.methods.procedure import Procedure
from simstudy.study.load import Study
from simstudy.study.schema import Analysis
from simstudy.survey.population import Population, is_gap
from simstudy.survey.sample import Sample
from simstudy.survey.stages import Draw, Stage


def _positive(data: Population, name: str) -> np.ndarray:
    values = data.numeric(name)[0]
    if (wrong := np.flatnonzero(~(values > 0))).size:
        raise InputError(f'"{name}" is missing, zero or negative in {len(wrong)} rows, first in row {wrong[0] + 1}')
    return values


def declare_design(
    data: Population, weights: str | None, strata: str | None, clusters: Sequence[str], fpc: Sequence[str]
) -> Draw:
    """Clusters are nested in strata. Without `fpc` the first stage is taken as drawn with replacement."""
    if len(clusters) > 2:
        raise InputError("at most two stages are supported", place="--clusters")
    if fpc and len(fpc) != max(len(clusters), 1):
        raise InputError("give one column for each stage in --clusters", place="--fpc")
    with at("--strata"):
        parents = data.codes(strata)[0][0] if strata else np.zeros(data.size, np.int64)
    stages, earlier = [], np.ones(data.size)
    for depth in range(max(len(fpc), 1)):
        with at("--clusters"):
            labels = data.codes(clusters[depth])[0][0] if clusters else np.arange(data.size)
        _, first, members = np.unique(parents * data.size + labels, return_index=True, return_inverse=True)
        fraction = np.zeros(data.size)
        if fpc:
            with at("--fpc"):
                given, counts = _positive(data, fpc[depth]), np.bincount(parents[first])[parents]
                if (given != given[np.unique(parents, return_index=True)[1]][parents]).any():
                    raise InputError(f'"{fpc[depth]}" varies within a stratum or cluster')
                fraction = given if given.max() <= 1 else counts / given
                if (fraction > 1).any():
                    raise InputError(f'"{fpc[depth]}" is below the number sampled in a stratum or cluster')
        stages.append(Stage(parents[None, first], fraction[None, first], members[None], earlier[None, first]))
        parents, earlier = members, earlier * fraction
    with at("--weights"):
        design_weights = _positive(data, weights) if weights else 1 / earlier if fpc else np.ones(data.size)
    return Draw(np.arange(data.size)[None], design_weights[None], stages)


def result_rows(
    procedure: Procedure, sample: Sample, r: int, labels: dict[str, Any], truths: dict[str, float]
) -> Iterator[dict[str, Any]]:
    """One replicate of a procedure, shaped like a run's rows."""
    for output, (*values, failure) in zip(procedure.outputs(), procedure.run(sample)[0], strict=True):
        row = labels | {"method": procedure.label, "estimand": output.estimand}
        row["variance_estimator"] = output.variance_estimator
        row |= {name: np.nan if series is None else series[r] for name, series in zip(VALUES, values, strict=False)}
        yield row | {"truth": truths.get(output.estimand, np.nan), "error": sample.reasons[failure[r]]}


class RealSample:
    def __init__(
        self,
        study: Study[Analysis],
        table: pd.DataFrame,
        weights: str | None,
        strata: str | None,
        clusters: Sequence[str],
        fpc: Sequence[str],
    ) -> None:
        if table.empty:
            raise InputError("the sample has no rows")
        columns = to_columns(table)
        response = {name: ~is_gap(values) for name, values in columns.items() if is_gap(values).any()}
        data = Population(columns, (1, len(table)), list(response))
        data.real = True
        draw = declare_design(data, weights, strata, clusters, fpc)
        self.study, self.table = study, table
        self.sample = Sample(data, draw, response, partial(stream, study.header.seed, 1, 0))
        for scenario in study.scenarios:
            with study.blame(scenario.labels):
                for procedure in scenario.procedures:
                    procedure.check(data, data.size)

    def estimates(self) -> pd.DataFrame:
        """Rows shaped like a run's replicates."""
        rows: list[dict[str, Any]] = []
        for scenario in self.study.scenarios:
            for procedure in scenario.procedures:
                rows += result_rows(procedure, self.sample, 0, scenario.labels | {"population": 1, "replicate": 1}, {})
        return pd.DataFrame(rows)

    def completed(self) -> pd.DataFrame:
        """The file with gaps filled and flagged in `<item>_imputed`. Several methods' files are stacked."""
        files = []
        for scenario in self.study.scenarios:
            for procedure in scenario.procedures:
                members = procedure.complete(self.sample).members() if procedure.method.imputes else []
                for number, member in enumerate(members, 1):
                    filled, flags = self.table.copy(), {}
                    for item, done in member.imputed.items():
                        if not done.failure[0]:
                            filled[item] = done.values[0]
                        flags[f"{item}_imputed"] = (filled[item].notna() & self.table[item].isna()).astype(int)
                    labels = {"method": procedure.label} | ({"imputation": number} if len(members) > 1 else {})
                    files.append((filled, flags, scenario.labels | labels))
        if not files:
            raise InputError("no method of this study imputes", place="--completed")
        stacked = []
        for filled, flags, labels in files:
            added = flags | (labels if len(files) > 1 else {})
            for name in added.keys() & set(filled):
                raise InputError(f'the data already have a column "{name}"', place="--completed")
            stacked.append(filled.assign(**added))
        return pd.concat(stacked, ignore_index=True)
