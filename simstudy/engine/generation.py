"""Making the units of a population, or of a block's independent samples."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from simstudy.engine.frames import Columns, CompleteColumns, to_columns
from simstudy.engine.setting import Setting
from simstudy.language.expressions import Expression
from simstudy.language.options import at
from simstudy.survey.population import Population, require_finite

Streams = Callable[[str], Generator]


def generate(setting: Setting, frame: Columns, streams: Streams, reference: Population | None = None) -> Population:
    """With a `reference`, the block's independent samples."""
    if reference:
        shape = (setting.block_size, setting.sample_size)
    else:
        shape = (setting.block_size if setting.population.redraw else 1, setting.population_size)
    items = [*setting.response, *(setting.patterns.items if setting.patterns else [])]
    columns = CompleteColumns(_given_columns(setting, frame, streams, shape, independent=bool(reference)))
    population = Population(columns, shape, items, reference)

    population.declared_levels = dict(setting.declared_levels)

    def add(name: str, values: np.ndarray) -> None:
        population.declared_levels.pop(name, None)
        columns[name] = values
        columns.gaps[name] = 0

    def evaluated(name: str, expression: Expression) -> np.ndarray:
        values = np.array(population.evaluate(expression, streams(f"variable:{name}"), name), order="C")
        require_finite(expression, values)
        return values

    for stem, given in setting.population.variables.items():
        with at(f"population.variables.{stem}"):
            if isinstance(given, Expression):
                add(stem, evaluated(stem, given))
            elif given.each:
                for name in given.names(stem):
                    add(name, evaluated(name, given.each))
            else:
                standard = np.array([streams(f"variable:{name}").standard_normal(shape) for name in given.names(stem)])
                for name, values in zip(given.names(stem), given.normals(standard), strict=True):
                    add(name, values)
    return population


def _given_columns(
    setting: Setting, frame: Columns, streams: Streams, shape: tuple[int, int], independent: bool
) -> Columns:
    """From a generator or a file. Independent units are a file's rows, drawn with replacement."""
    copies, size = shape
    if generator := setting.population.generator:
        with at("population.generator"):
            tables = [to_columns(generator.generate(size, streams(f"generator:{k}"))) for k in range(copies)]
        return {name: np.vstack([table[name] for table in tables]) for name in tables[0]}
    if independent and frame:
        rows = streams("rows").integers(setting.population_size, size=shape)
        return {name: values[0, rows] for name, values in frame.items()}
    return {name: np.tile(values, (copies, 1)) for name, values in frame.items()} if copies > 1 else frame
