"""Items that are asked of some units only.

An estimand and its method see the units to which all its variables apply. The others stay in the design, as those
outside a domain do, but they have weight 0 and stand-in values, like padding. So no method needs to know of scopes.
"""

from collections.abc import Iterable

import numpy as np

from simstudy.errors import InputError
from simstudy.language.expressions import Expression
from simstudy.language.inspection import unknown_units
from simstudy.survey.columns import GuardedColumns, blanked, is_gap, with_stand_ins
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


def scope_key(population: Population, variables: Iterable[str]) -> frozenset[str]:
    """Equal for sets of variables that apply to the same units."""
    return frozenset(population.scopes[name].key for name in variables if name in population.scopes)


def population_within(population: Population, key: frozenset[str]) -> Population:
    if not population.scopes:
        return population
    return population.shared(("within", key), lambda: _within(population, key))


def sample_within(sample: Sample, key: frozenset[str]) -> Sample:
    return sample.within(lambda population: population_within(population, key))


def whole_sample_within(sample: Sample, key: frozenset[str]) -> Sample:
    """`sample_within`, with all the units in its `whole`."""
    whole = sample_within(sample, frozenset())
    return whole.shared(
        ("remembering", key, whole.wanted.tobytes()),
        lambda: whole.remembering_whole(lambda population: population_within(population, key)),
    )


def refuse_values_outside(population: Population, expression: Expression) -> None:
    """An argument such as `where(employed == 1, wage, 0)` asks for units that its estimand would leave out."""
    outside = {name: ~population.scopes[name].applies for name in expression.variables if name in population.scopes}
    if not outside:
        return
    stored = dict(population.columns.items())
    not_asked = np.any(list(outside.values()), axis=0)
    if (not_asked & ~unknown_units(expression, stored, outside, population.shape)).any():
        item = next(iter(outside))
        hint = f"Estimate total({item}) on its own. If {item} is never missing, name this in [population.variables]."
        raise InputError(
            f'"{expression.text}" has values outside the scope of {item}, which is all that is estimated', hint
        )


def _within(population: Population, key: frozenset[str]) -> Population:
    inside = np.ones(population.shape, bool)
    for scope in population.scopes.values():
        if scope.key in key:
            inside &= scope.applies
    reference = population_within(population.reference, key) if population.independent_samples else None
    if not reference and not inside.any(axis=1).all():
        names = [f'"{name}"' for name, scope in population.scopes.items() if scope.key in key]
        raise InputError(f"no unit is in the scope of {' and '.join(names)}")
    columns, incomplete = GuardedColumns({}), []
    for name, values in population.columns.items():
        applies = population.scopes[name].applies if name in population.scopes else inside
        gaps = is_gap(values) & inside & applies
        if (inside & ~applies).any() or (reference and not reference.applies_to_all(name)):
            columns[name] = blanked(values, applies)
            columns.refuse_outside_scope(name)
        elif reference and not inside.any():
            columns[name] = np.full(values.shape, dict(reference.columns.items())[name].flat[0])
        else:
            columns[name] = with_stand_ins(values, inside)
        if gaps.any() and population.real:
            incomplete.append(name)
        elif name not in columns.refusals:
            columns.refuse_gaps(name, gaps)
    restricted = population.restricted(columns, inside, incomplete if population.real else population.items, reference)
    if further := population.further_units:
        restricted.further_units = lambda: (population_within(block, key) for block in further())
    return restricted
