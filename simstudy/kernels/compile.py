"""How kernels are compiled, and the failure codes that they return."""

from enum import IntEnum

import numba

# No "nnan" or "ninf": NaN must stay meaningful.
kernel = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})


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


REASONS = {
    Failure.NO_RESPONDENTS: "no respondents in the sample or in a class",
    Failure.SINGULAR: "the respondents do not determine the imputation model",
    Failure.SEPARATION: "the response model did not converge (separation)",
    Failure.UNDEFINED: "the estimate is undefined (an empty domain or a zero denominator)",
    Failure.LONE_UNIT: "no variance: a stratum or cluster has one sampled unit and is not take-all",
    Failure.NEGATIVE_VARIANCE: "no interval: the variance estimate is negative",
    Failure.NO_VARIANCE: "no variance: too few respondents, or no sampling variance to estimate it from",
    Failure.RESAMPLE: "no variance: the method failed under a set of replicate weights",
    Failure.FEW_COMPLETE: "too few units have both items",
    Failure.NOT_CONVERGED: "the likelihood has no maximum, or the search did not converge",
}
