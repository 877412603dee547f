"""What a run relies on in a plug-in but cannot see by itself."""

from collections.abc import Iterator

import numpy as np

from simstudy.kernels.failures import Failure, Reasons
from simstudy.survey.population import Population


def population_problem(first: Population, second: Population) -> str | None:
    """From two populations that were generated with the same random numbers."""

    def contents(population: Population) -> dict[str, np.ndarray]:
        return population.columns | {f"p({item})": p for item, p in population.response_probabilities.items()}

    others = contents(second)
    unlike = [name for name, values in contents(first).items() if values.tobytes() != others[name].tobytes()]
    return f"{', '.join(unlike)} differ from one call to the next; take random numbers from rng" if unlike else None


def failure_problems(codes: np.ndarray, reasons: Reasons) -> Iterator[str]:
    """The failures that are the plug-in's doing, and not the sample's."""
    for code in np.unique(codes).tolist():
        if code >= len(Failure) or code in (Failure.RANDOM_PLUGIN, Failure.RESAMPLE):
            yield reasons[code]


def result_problems(whole: np.ndarray, again: np.ndarray, last_alone: np.ndarray) -> Iterator[str]:
    """From the same replicates computed twice, and the last of them on its own. Replicates are the last axis."""
    if not np.array_equal(whole, again, equal_nan=True):
        advice = "take random numbers from rng alone, and keep no state between calls"
        yield f"the same sample and generator gave another result; {advice}"
    elif not np.allclose(whole[..., -1:], last_alone, rtol=1e-12, atol=0, equal_nan=True):
        yield "a sample's result depends on the others in its batch, or on earlier calls"
