"""One task's results in memory, and as the bytes of a Parquet file."""

import base64
import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.engine.layout import Layout, Task
from simstudy.kernels.failures import Reasons

VALUES = ["estimate", "variance", "lower", "upper", "truth"]
CONTENTS, FACTS = b"simstudy.contents", b"simstudy.diagnostics"
SAMPLE = ""  # stands for a procedure's digest in facts about the sample itself


class Results:
    """`values` are (VALUES, cells, replicates). `rows` gives each procedure's cells, by its digest.

    `facts` are diagnostics with one value a replicate, by a procedure's digest and their name.
    """

    def __init__(self, values: np.ndarray, failures: np.ndarray, rows: dict[str, list[int]]) -> None:
        self.values, self.failures, self.rows = values, failures, rows
        self.reasons = Reasons()
        self.facts: dict[tuple[str, str], np.ndarray] = {}

    @classmethod
    def empty(cls, layout: Layout, count: int) -> "Results":
        shape, rows = (len(layout.cells), count), dict(zip(layout.procedures, layout.rows, strict=True))
        return cls(np.full((len(VALUES), *shape), np.nan), np.zeros(shape, np.int32), rows)

    def fact(self, procedure: str, name: str) -> np.ndarray:
        if (procedure, name) not in self.facts:
            self.facts[procedure, name] = np.full(self.failures.shape[1], np.nan, np.float32)
        return self.facts[procedure, name]

    def absorb(self, other: "Results", procedure: str, mine: np.ndarray, theirs: np.ndarray) -> None:
        """Take one procedure's results from the replicates `theirs`, as the replicates `mine`."""
        codes = np.array([self.reasons.code(text) for text in other.reasons])
        for target, source in zip(self.rows[procedure], other.rows[procedure], strict=True):
            self.values[:, target, mine] = other.values[:, source, theirs]
            self.failures[target, mine] = codes[other.failures[source, theirs]]
        for (owner, name), series in other.facts.items():
            if owner in (procedure, SAMPLE):
                self.fact(owner, name)[mine] = series[theirs]

    def share(self, layout: Layout) -> None:
        """Fill the cells of scenarios that have a procedure in common with an earlier one."""
        for row, cell in enumerate(layout.cells):
            if (first := layout.rows[cell.procedure][cell.position]) != row:
                self.values[:, row], self.failures[row] = self.values[:, first], self.failures[first]

    def encode(self, layout: Layout, task: Task) -> bytes:
        """Rows run over replicates within cells, so that each column reshapes to (cells, replicates)."""

        def by_cell(labels: list[Any]) -> pa.Array:
            levels = {label: number for number, label in enumerate(dict.fromkeys(labels))}
            indices = np.repeat(np.array([levels[label] for label in labels], np.int32), task.size)
            return pa.DictionaryArray.from_arrays(indices, pa.array(list(levels)), safe=False)

        levels = [layout.scenarios[cell.scenario].levels for cell in layout.cells]
        columns = {name: by_cell([own[name] for own in levels]) for name in levels[0]}
        columns["population"] = by_cell([np.int32(task.population)] * len(levels))
        columns["replicate"] = np.tile(np.arange(task.start + 1, task.stop + 1, dtype=np.int32), len(levels))
        for name in ("method", "estimand", "variance_estimator"):
            columns[name] = by_cell([getattr(cell, name) for cell in layout.cells])
        columns |= {name: _nullable(series.ravel()) for name, series in zip(VALUES, self.values, strict=True)}
        columns["error"] = pa.DictionaryArray.from_arrays(self.failures.ravel(), self.reasons, safe=False)
        # Columns that are declared free of nulls are much quicker to write.
        arrays = [pa.array(column) if isinstance(column, np.ndarray) else column for column in columns.values()]
        schema = pa.schema(pa.field(name, a.type, name in VALUES) for name, a in zip(columns, arrays, strict=True))
        sink = pa.BufferOutputStream()
        with pq.ParquetWriter(
            sink,
            schema,
            compression="none",
            use_dictionary=[name for name in columns if name not in [*VALUES[:4], "replicate"]],
            column_encoding={"replicate": "DELTA_BINARY_PACKED"},
            write_statistics=False,
            write_page_checksum=True,
            write_batch_size=2**14,
            store_schema=False,
        ) as writer:
            writer.write_table(pa.Table.from_arrays(arrays, schema=schema))
            contents = json.dumps({"rows": self.rows, "facts": list(self.facts)})
            facts = base64.b64encode(np.array(list(self.facts.values()), "<f4").tobytes())
            writer.add_key_value_metadata({CONTENTS: contents, FACTS: facts})
        return sink.getvalue().to_pybytes()

    @classmethod
    def read(cls, path: Path, count: int, verify: bool = False) -> "Results | None":
        """None where the file is absent or damaged. `verify` also reads the labels, to check them."""
        texts = ["method", "estimand", "variance_estimator", "error"]
        try:
            with pq.ParquetFile(path, page_checksum_verification=True, read_dictionary=texts) as file:
                table, metadata = (
                    file.read(None if verify else [*VALUES, "error"], use_threads=False),
                    file.metadata.metadata,
                )
            contents, errors = json.loads(metadata[CONTENTS]), table["error"].unify_dictionaries().combine_chunks()
            values = np.array([table[name].to_numpy().reshape(-1, count) for name in VALUES])
            reasons = Reasons()
            codes = np.array([reasons.code(text) for text in errors.dictionary.to_pylist()], np.int32)
            results = cls(values, codes[errors.indices.to_numpy()].reshape(-1, count), contents["rows"])
            facts = np.frombuffer(base64.b64decode(metadata[FACTS]), "<f4").reshape(-1, count)
            results.reasons, results.facts = reasons, dict(zip(map(tuple, contents["facts"]), facts, strict=True))
        except (OSError, pa.ArrowException, ValueError, KeyError, TypeError):
            return None
        return results


def _nullable(values: np.ndarray) -> pa.Array:
    valid = np.packbits(~np.isnan(values), bitorder="little")
    return pa.Array.from_buffers(pa.float64(), len(values), [pa.py_buffer(valid), pa.py_buffer(values)])
