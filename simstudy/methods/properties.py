"""What a method declares about itself."""

from dataclasses import dataclass
from enum import Enum


class Noise(Enum):
    """What a method adds at random to the values that it would otherwise impute."""

    NONE = "none"
    INDEPENDENT = "independent"  # for each value, with a variance that the method records
    DEPENDENT = "dependent"  # for several values together, as common donors and drawn parameters make it
    BALANCED = "balanced"  # so that it cancels from each item's total; for `joint_items`, from their products too
    UNKNOWN = "unknown"  # it may or may not be random


class Smoothness(Enum):
    """How the estimates follow the weights."""

    SMOOTH = "smooth"
    STEPPED = "stepped"  # in many small jumps, as units change their class
    ROUGH = "rough"  # hardly at all until a unit is gone, as with the nearest donor or a tree
    UNKNOWN = "unknown"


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
    meets_nonresponse: bool = True  # false for the full sample
    completions: int = 1  # how many times each sample is imputed
    within_classes: bool = False
    response_fit: ResponseFit = ResponseFit.NONE
    response_variables: tuple[str, ...] = ()  # where the item itself is one, the fit is ITERATED
    response_jumps_in: tuple[str, ...] = ()  # those of them whose classes or thresholds it uses
    donates: bool = False  # each imputed value is a respondent's own, so any function of the item is imputed with it
    matches: bool = False  # it takes the nearest donors
    finds_curves: bool = False  # it follows products and curves of its predictors that its formula does not name
    offers_expectation: bool = True  # `expected` leaves its noise out
    proper: bool = False  # each imputation draws the model's parameters and the values
    also_requires: tuple[str, ...] = ()  # variables that a unit must have to be kept, besides the estimand's
    predicts: bool = False  # it imputes predictions, which vary less than the item does
    logged: bool = False  # it models the item's logarithm
    joint_items: tuple[str, ...] = ()  # two whose expected squares and products it knows
    bias_adjusted: bool = False  # the estimate does not follow from the completed sample alone
    cross_fitted: bool = False  # and its pseudo-values come from fits on other units, so they hold its variance
    calibrated: bool = False  # as Beaumont's (2000) imputed values are
    population_totals: bool = False  # it uses some

    # How its estimates behave.
    noise: Noise = Noise.NONE
    smoothness: Smoothness = Smoothness.SMOOTH
    linear: bool = False  # in the item: but for their noise, the imputed values follow from the fit that it records
    refits_by_sums: bool = False  # other weights change only the least-squares fit that it records, in fixed classes

    # What it needs.
    needs_numbers: bool = True  # takes no item that holds text
    python: bool = False  # runs a user's code, or scikit-learn, for each sample
    passes: int = 1  # roughly how many fits one completion takes
    slow: bool = False  # works one sample at a time

    @property
    def can_be_step(self) -> bool:
        """Of chained equations: it imputes one item, and adjusts nothing else."""
        return self.imputes and not self.joint_items and not self.bias_adjusted
