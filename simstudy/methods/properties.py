"""What a step declares about itself, and what follows for several in a row."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import Enum
from typing import Any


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
    drops_units: bool = False  # without making up for them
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
    predicts: bool = False  # it imputes predictions, which vary less than the item does
    logged: bool = False  # it models the item's logarithm
    joint_items: tuple[str, ...] = ()  # two whose expected squares and products it knows
    bias_adjusted: bool = False  # the estimate does not follow from the completed sample alone
    cross_fitted: bool = False  # and its pseudo-values come from fits on other units, so they hold its variance
    calibrated: bool = False  # as Beaumont's (2000) imputed values are
    changes_full_sample: bool = False  # it moves the weights even where all respond, as known totals do
    opaque: bool = False  # a user's code that may move the weights, add variables or give the estimate itself

    # How its estimates behave.
    noise: Noise = Noise.NONE
    smoothness: Smoothness = Smoothness.SMOOTH
    linear: bool = False  # in the item: but for their noise, the imputed values follow from the fit that it records
    has_derivative: bool = True  # false where what it pulls back through the weights is only near the derivative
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


_ROUGHER = [Smoothness.SMOOTH, Smoothness.STEPPED, Smoothness.UNKNOWN, Smoothness.ROUGH]
_OF_EVERY_IMPUTER = ("donates", "offers_expectation", "proper", "linear", "cross_fitted")


def in_a_row(steps: Sequence[Properties]) -> Properties:
    """Of steps that read nothing that another imputes. By default, several have a quality where any one has it."""
    if len(steps) == 1:
        return steps[0]
    imputers = [step for step in steps if step.imputes or step.noise is not Noise.NONE]
    qualities = [own.name for own in fields(Properties) if isinstance(own.default, bool)]
    joined: dict[str, Any] = {name: any(getattr(step, name) for step in steps) for name in qualities}
    joined |= {name: all(getattr(step, name) for step in imputers) and bool(imputers) for name in _OF_EVERY_IMPUTER}
    joined |= {name: all(getattr(step, name) for step in steps) for name in ("meets_nonresponse", "has_derivative")}
    properties = Properties(
        completions=max(step.completions for step in steps),
        response_fit=_worst([step.response_fit for step in steps], list(ResponseFit)),
        joint_items=imputers[0].joint_items if len(imputers) == 1 else (),
        noise=_joint_noise({step.noise for step in steps} - {Noise.NONE}),
        smoothness=_worst([step.smoothness for step in steps], _ROUGHER),
        passes=max(step.passes for step in steps),
        **joined,
    )
    if len({step.matches for step in imputers}) > 1:  # The noise of matching is measured in a way of its own.
        properties = replace(properties, linear=False)
    reweights = any(step.adjusts_weights or step.drops_units for step in steps)
    return replace(properties, refits_by_sums=False, adjusts_weights=reweights)


def _worst(found: list[Any], in_order: list[Any]) -> Any:
    return max(found, key=in_order.index)


def _joint_noise(kinds: set[Noise]) -> Noise:
    if len(kinds) > 1:
        return Noise.UNKNOWN if Noise.UNKNOWN in kinds else Noise.DEPENDENT
    return kinds.pop() if kinds else Noise.NONE


def at_least(properties: Properties, smoothness: Smoothness) -> Properties:
    """As rough as that."""
    return replace(properties, smoothness=_worst([properties.smoothness, smoothness], _ROUGHER))
