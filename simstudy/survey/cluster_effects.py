"""Finding the clusters whose units a generated population makes alike in their chance of responding."""

import ast
from collections.abc import Iterator, Mapping

import numpy as np

from simstudy.language.expressions import Expression
from simstudy.survey.lineage import Definitions
from simstudy.survey.population import Population
from simstudy.survey.response_tables import ResponseTable

LEAST_CLUSTERS = 15  # Fewer are strata or classes.


def clusters_of_response(
    variables: Definitions, tables: Mapping[str, ResponseTable], population: Population
) -> Iterator[str]:
    """The variables made from `row()` within whose levels a mechanism reads one value, as of a school's effect."""
    options = (value for table in tables.values() for value in table.mechanism.as_dict().values())
    read = {name for value in options if isinstance(value, Expression) for name in value.variables}
    columns = {name: values[0] for name, values in population.columns.items()}
    for name, given in variables.items() if read else []:
        if isinstance(given, Expression) and _numbers_rows(given) and population.applies_to_all(name):
            _, firsts, codes = np.unique(columns[name], return_index=True, return_inverse=True)
            effects = [
                columns[own] for own in read & columns.keys() if (columns[own][firsts][codes] == columns[own]).all()
            ]
            if 2 * len(firsts) <= len(codes) and any(len(np.unique(own)) >= LEAST_CLUSTERS for own in effects):
                yield name


def _numbers_rows(expression: Expression) -> bool:
    return any(isinstance(node, ast.Call) and ast.unparse(node.func) == "row" for node in ast.walk(expression.tree))
