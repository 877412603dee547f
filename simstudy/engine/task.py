"""The one function that every worker runs: blocks in, the bytes of a Parquet file out."""

import json
from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy._version import __version__
from simstudy.engine.frames import Columns
from simstudy.engine.plan import Group, Task
from simstudy.engine.world import World
from simstudy.errors import RunError
from simstudy.kernels.compile import REASONS, Failure

VALUES = ["estimate", "variance", "lower", "upper", "truth"]
DIAGNOSTICS_KEY = b"simstudy.diagnostics"


def prepare(group: Group, frame: Columns, population: int, version: str) -> World:
    if version != __version__:
        raise RunError(f"a worker has simstudy {__version__}, but this run needs {version}")
    world = World(group.setting, frame, population)
    world.check(group.procedures)
    return world


def compute(world: World, task: Task) -> bytes:
    group, size = task.group, task.group.setting.block_size
    values = np.empty((len(VALUES), len(group.cells), task.stop - task.start))
    failures = np.empty(values.shape[1:], np.int8)
    facts: dict[tuple[int, str], list[np.ndarray]] = defaultdict(list)
    for first in range(task.start, task.stop, size):
        count = min(size, task.stop - first)
        current, span = world.of_block(first // size), slice(first - task.start, first - task.start + count)
        sample = current.sample(first // size, count, task.reference)
        if group.setting.population.redraw:
            current.check(group.procedures)
        present = sample.weights != 0
        for item, responded in sample.response.items():
            rate = (responded & present).sum(axis=1) / np.maximum(present.sum(axis=1), 1)
            facts[-1, f"response rate ({item})"].append(rate[present.any(axis=1)])
        results = []
        for number, procedure in enumerate(group.procedures):
            outputs, own = procedure.run(sample, points_only=task.reference)
            results.append(outputs)
            for name, fact in own.items():
                facts[number, name].append(fact)
        for row, cell in enumerate(group.cells):
            *computed, failures[row, span] = results[cell.procedure][cell.position]
            truth = current.truth(group.procedures[cell.procedure].estimands[cell.output.estimand])
            for column, series in enumerate([*computed, truth[:count]]):
                values[column, row, span] = series
    diagnostics = {key: np.concatenate(series).astype(float) for key, series in facts.items()}
    for number in range(len(group.procedures)):
        codes = failures[[cell.procedure == number for cell in group.cells]]
        for code in np.unique(codes[codes != 0]):
            diagnostics[number, f"failed: {REASONS[code]}"] = 1.0 * (codes == code).any(axis=0)
    tallies = [
        [*key, series.sum(), series.max(initial=0), int(np.count_nonzero(series)), len(series)]
        for key, series in diagnostics.items()
    ]
    return _encode(task, values, failures, tallies)


def _encode(task: Task, values: np.ndarray, failures: np.ndarray, tallies: list[Any]) -> bytes:
    """Rows run over replicates within cells, so that each column reshapes to (cells, replicates)."""
    group, count = task.group, task.stop - task.start

    def by_cell(labels: list[Any], levels: list[Any] | None = None) -> pa.Array:
        levels = levels or list(dict.fromkeys(labels))
        indices = np.repeat(np.array([levels.index(label) for label in labels], np.int32), count)
        array = pa.DictionaryArray.from_arrays(indices, pa.array(levels))
        return array if isinstance(levels[0], str) else array.dictionary_decode()

    columns = {
        name: by_cell([group.scenarios[cell.scenario][name] for cell in group.cells], levels)
        for name, levels in group.swept.items()
    }
    columns["population"] = np.full(failures.size, task.population, np.int32)
    columns["replicate"] = np.tile(np.arange(task.start + 1, task.stop + 1, dtype=np.int32), len(group.cells))
    columns["method"] = by_cell([cell.method for cell in group.cells])
    columns["estimand"] = by_cell([cell.output.estimand for cell in group.cells])
    columns["variance_estimator"] = by_cell([cell.output.variance_estimator for cell in group.cells])
    columns |= {name: pa.array(series.ravel(), from_pandas=True) for name, series in zip(VALUES, values, strict=True)}
    columns["error"] = pa.DictionaryArray.from_arrays(failures.ravel(), [REASONS.get(code, "") for code in Failure])
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink,
        table.schema,
        compression="none",
        use_dictionary=[name for name in columns if name not in [*VALUES[:4], "replicate"]],
        column_encoding={"replicate": "DELTA_BINARY_PACKED"},
        write_statistics=False,
        write_page_checksum=True,
        store_schema=False,
    ) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({DIAGNOSTICS_KEY: json.dumps(tallies)})
    return sink.getvalue().to_pybytes()
