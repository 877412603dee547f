"""The null value that each estimand's power is against."""

from simstudy.errors import unknown
from simstudy.study.load import Scenario
from simstudy.study.schema import Simulation


def null_values(scenario: Scenario[Simulation]) -> dict[str, float]:
    """By estimand, once the levels of `by` are settled. It is empty if the study states none."""
    given, labels, families = scenario.spec.null, scenario.spec.estimands, scenario.families
    if given is None:
        return {}
    if not isinstance(given, dict):
        return dict.fromkeys(labels, given)
    for name in given:
        if name not in labels and name not in families.values():
            raise unknown("estimand", name, dict.fromkeys([*families.values(), *labels]), "null")
    return {label: given.get(label, given.get(families.get(label, label), 0.0)) for label in labels}
