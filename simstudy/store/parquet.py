"""One task's results as a Parquet file. Rows run over replicates within cells."""

import base64
import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.engine.layout import LABELS, Layout, Task
from simstudy.engine.results import VALUES, Results
from simstudy.kernels.failures import Reasons

CONTENTS_KEY = b"simstudy.contents"
FACTS_KEY = b"simstudy.diagnostics"


def encode_results(results: Results, layout: Layout, task: Task) -> bytes:
    columns = _columns(results, layout, task)
    # Columns that are declared free of nulls are much quicker to write.
    schema = pa.schema(pa.field(name, array.type, nullable=name in VALUES) for name, array in columns.items())
    seldom_repeated = ["estimate", "variance", "lower", "upper", "replicate"]
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink,
        schema,
        compression="none",
        use_dictionary=[name for name in columns if name not in seldom_repeated],
        column_encoding={"replicate": "DELTA_BINARY_PACKED"},
        write_statistics=False,
        write_page_checksum=True,
        write_batch_size=2**14,
        store_schema=False,
    ) as writer:
        writer.write_table(pa.Table.from_arrays(list(columns.values()), schema=schema))
        contents = json.dumps({"rows": results.rows, "facts": list(results.facts)})
        facts = base64.b64encode(np.array(list(results.facts.values()), "<f4").tobytes())
        writer.add_key_value_metadata({CONTENTS_KEY: contents, FACTS_KEY: facts})
    return sink.getvalue().to_pybytes()


def _columns(results: Results, layout: Layout, task: Task) -> dict[str, pa.Array]:
    def by_cell(labels: list[Any]) -> pa.Array:
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        indices = np.repeat(np.array([numbers[label] for label in labels], np.int32), task.size)
        return pa.DictionaryArray.from_arrays(indices, pa.array(list(numbers)), safe=False)

    cell_levels = [layout.scenarios[cell.scenario].levels for cell in layout.cells]
    columns = {factor: by_cell([levels[factor] for levels in cell_levels]) for factor in cell_levels[0]}
    columns["population"] = by_cell([np.int32(task.population)] * len(layout.cells))
    replicates = np.arange(task.start + 1, task.stop + 1, dtype=np.int32)
    columns["replicate"] = pa.array(np.tile(replicates, len(layout.cells)))
    for name in LABELS:
        columns[name] = by_cell([getattr(cell, name) for cell in layout.cells])
    for name, series in zip(VALUES, results.values, strict=True):
        columns[name] = _nullable(series.ravel())
    columns["error"] = pa.DictionaryArray.from_arrays(results.failures.ravel(), results.reasons, safe=False)
    return columns


def _nullable(values: np.ndarray) -> pa.Array:
    valid = np.packbits(~np.isnan(values), bitorder="little")
    return pa.Array.from_buffers(pa.float64(), len(values), [pa.py_buffer(valid), pa.py_buffer(values)])


def read_results(path: Path, count: int, verify: bool = False) -> Results | None:
    """None where the file is absent or damaged. `verify` also reads the labels, to check them."""
    try:
        with pq.ParquetFile(path, page_checksum_verification=True, read_dictionary=[*LABELS, "error"]) as file:
            table = file.read(None if verify else [*VALUES, "error"], use_threads=False)
            return _decode(table, file.metadata.metadata, count)
    except (OSError, pa.ArrowException, ValueError, KeyError, TypeError):
        return None


def _decode(table: pa.Table, metadata: dict[bytes, bytes], count: int) -> Results:
    values = np.array([table[name].to_numpy().reshape(-1, count) for name in VALUES])
    errors = table["error"].unify_dictionaries().combine_chunks()
    reasons = Reasons()
    codes = np.array([reasons.code(text) for text in errors.dictionary.to_pylist()], np.int32)
    failures = codes[errors.indices.to_numpy()].reshape(-1, count)
    contents = json.loads(metadata[CONTENTS_KEY])
    series = np.frombuffer(base64.b64decode(metadata[FACTS_KEY]), "<f4").reshape(-1, count)
    facts = dict(zip(map(tuple, contents["facts"]), series, strict=True))
    return Results(values, failures, contents["rows"], reasons, facts)
