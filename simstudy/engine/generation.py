"""Making the units of a population, or of a block's independent samples."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from simstudy.engine.frames import refuse_infinite, to_columns
from simstudy.engine.setting import Setting
from simstudy.engine.variables import Variables
from simstudy.kernels.deviates import normals
from simstudy.language.expressions import Expression
from simstudy.language.options import at
from simstudy.survey.columns import Columns, GuardedColumns, is_gap
from simstudy.survey.lineage import made_from_items
from simstudy.survey.population import Population
from simstudy.survey.response_tables import items_of

Streams = Callable[[str], Generator]


def generate(setting: Setting, frame: Columns, streams: Streams, reference: Population | None = None) -> Population:
    """With a `reference`, the block's independent samples."""
    if reference:
        shape = (setting.block_size, setting.sample_size)
    else:
        shape = (setting.block_size if setting.population.redraw else 1, setting.population_size)
    items = items_of(setting.response, setting.patterns)
    columns = GuardedColumns(_given_columns(setting, frame, streams, shape, independent=bool(reference)))
    for name, values in columns.items():
        columns.refuse_gaps(name, is_gap(values))
    population = Population(columns, shape, items, reference)
    population.declared_levels = dict(setting.declared_levels)
    population.made_from = reference.made_from if reference else made_from_items(setting.population.variables, items)

    variables = Variables(population, setting.scope, setting.population.variable_names())
    for stem, given in setting.population.variables.items():
        with at(f"population.variables.{stem}"):
            if isinstance(given, Expression):
                variables.add(stem, given, streams(f"variable:{stem}"))
            elif given.each:
                for name in given.names(stem):
                    variables.add(name, given.each, streams(f"variable:{name}"))
            else:
                standard = np.array([normals(streams(f"variable:{name}"), shape) for name in given.names(stem)])
                for name, values in zip(given.names(stem), given.normals(standard), strict=True):
                    variables.put(name, values)
        variables.settle_scopes()
    variables.finish()
    return population


def _given_columns(
    setting: Setting, frame: Columns, streams: Streams, shape: tuple[int, int], independent: bool
) -> Columns:
    """From a generator or a file. Independent units are a file's rows, drawn with replacement."""
    copies, size = shape
    if generator := setting.population.generator:
        with at("population.generator"):
            tables = [to_columns(generator.generate(size, streams(f"generator:{k}"))) for k in range(copies)]
            columns = {name: np.vstack([table[name] for table in tables]) for name in tables[0]}
            refuse_infinite(columns, columns)
        return columns
    if independent and frame:
        rows = streams("rows").integers(setting.population_size, size=shape)
        return {name: values[0, rows] for name, values in frame.items()}
    return {name: np.tile(values, (copies, 1)) for name, values in frame.items()} if copies > 1 else frame
