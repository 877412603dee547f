"""What a method declares about itself. The rest of the package reads this, and never asks which method it has."""

from dataclasses import dataclass
from enum import Enum


class Noise(Enum):
    """What a method adds at random to the values that it would otherwise impute."""

    NONE = "none"
    INDEPENDENT = "independent"  # for each value, with a variance that the method records
    BALANCED = "balanced"  # so that it cancels from each item's total
    JOINT = "joint"  # for a unit's items together
    BALANCED_JOINT = "balanced joint"  # so that it cancels from the totals, squares and products of two items
    UNKNOWN = "unknown"  # as with a plug-in, which may or may not be random


class ResponseFit(Enum):
    """How a method gets its response probabilities."""

    NONE = "none"
    EQUATIONS = "equations"  # known, or from equations that can be differentiated
    ITERATED = "iterated"  # by Beaumont's robust iteration
    LEARNED = "learned"  # by scikit-learn


@dataclass(frozen=True)
class Properties:
    # What it does.
    imputes: bool = True
    adjusts_weights: bool = False
    completions: int = 1  # how many times each sample is imputed
    within_classes: bool = False
    response_fit: ResponseFit = ResponseFit.NONE
    bias_adjusted: bool = False  # the estimate does not follow from the completed sample alone
    calibrated: bool = False  # as Beaumont's (2000) imputed values are

    # How its estimates behave.
    noise: Noise = Noise.NONE
    joint_items: tuple[str, ...] = ()  # those that BALANCED_JOINT is for
    linear: bool = False  # in the item: but for their noise, the imputed values are the LinearFit that it records
    matches: bool = False  # takes the nearest donors, so it is not smooth in the weights

    # What it needs.
    needs_numbers: bool = True  # takes no item that holds text
    python: bool = False  # runs a user's code, or scikit-learn, for each sample
    slow: bool = False  # works one sample at a time, so a task holds one block
