"""The failure codes that kernels and methods return, and their text."""

from enum import IntEnum
from typing import Any


class Failure(IntEnum):
    NONE = 0
    NO_RESPONDENTS = 1
    SINGULAR = 2
    SEPARATION = 3
    UNDEFINED = 4
    LONE_UNIT = 5
    NEGATIVE_VARIANCE = 6
    NO_VARIANCE = 7
    RESAMPLE = 8
    NOT_CONVERGED = 9
    FEW_COMPLETE = 10
    FEW_RESPONDENTS = 11
    RANDOM_PLUGIN = 12
    NO_INTERVAL = 13
    ONE_CLUSTER = 14
    NO_COEFFICIENT = 15
    SEPARATED_OUTCOME = 16
    NOT_BINARY = 17
    UNDEFINED_TERM = 18
    NO_FIXED_POINT = 19
    NEGATIVE_WEIGHTS = 20


REASONS = {
    Failure.NO_RESPONDENTS: "no respondents in the sample or in a class",
    Failure.SINGULAR: "the respondents do not determine the imputation model",
    Failure.SEPARATION: "the response model did not converge (separation)",
    Failure.UNDEFINED: "the estimate is undefined (an empty domain or a zero denominator)",
    Failure.LONE_UNIT: "no variance: a stratum or cluster has one sampled unit and is not take-all",
    Failure.NEGATIVE_VARIANCE: "no interval: the variance estimate is negative",
    Failure.NO_VARIANCE: "no variance: too few respondents, or no sampling variance to estimate it from",
    Failure.RESAMPLE: "no variance: the method failed under too many sets of replicate weights",
    Failure.FEW_COMPLETE: "too few units have both items",
    Failure.NOT_CONVERGED: "the likelihood has no maximum, or the search did not converge",
    Failure.FEW_RESPONDENTS: "a class has too few respondents to fit its model and its variance",
    Failure.RANDOM_PLUGIN: "no variance: a random method needs the bootstrap, with a normal or t interval",
    Failure.NO_INTERVAL: "no interval: its limits are undefined",
    Failure.ONE_CLUSTER: "no variance: the domain lies in one sampled cluster or unit",
    Failure.NO_COEFFICIENT: "the sample does not determine the coefficient, or a term is no number or no known level",
    Failure.SEPARATED_OUTCOME: "the estimand's logistic model did not converge (separation)",
    Failure.NOT_BINARY: "an imputed outcome of a logistic model lies outside 0 to 1",
    Failure.UNDEFINED_TERM: "a term of an imputation model is not a number, or no known level, at the imputed values",
    Failure.NO_FIXED_POINT: "the robust iteration did not settle",
    Failure.NEGATIVE_WEIGHTS: "a step needs positive weights, and calibration made some negative; use raking or bounds",
}
_BUILT_IN = [REASONS.get(code, "") for code in Failure]


class Reasons(list[str]):
    """The text of each failure code. Plug-ins add their own to the built-in ones."""

    def __init__(self) -> None:
        super().__init__(_BUILT_IN)
        self.last_error: BaseException | None = None  # for the debugger
        self.last_refit = 0  # the code of the latest failure under replicate weights

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (list(self),)

    def code(self, text: str) -> int:
        if text not in self:
            self.append(text)
        return self.index(text)


def _restore(texts: list[str]) -> Reasons:
    """Without the exception, which may not survive pickling."""
    reasons = Reasons()
    reasons[:] = texts
    return reasons
