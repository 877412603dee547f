"""What a run has measured of each variance and interval, which overrules the doubts that its first samples raised."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from simstudy.analysis.dominance import dominated
from simstudy.analysis.moments import ROUNDING, Measured
from simstudy.analysis.rows import ScenarioRow
from simstudy.engine.layout import Layout
from simstudy.variance.cautions.remarks import CAUTION, CHOICE, Effect, Remark

MAX_RB = 10  # percent, of a variance
# An interval is fine if it covers as often as with a variance between these multiples of the right one: 92 to 98 of 95.
LEAST_VARIANCE, MOST_VARIANCE = 0.8, 1.41
MAX_BIAS = 0.25  # standard errors, which cost a 95% interval under a point
# To contradict a doubt, a run needs this many replicates, and at most this Monte Carlo SE of the variance RB.
TELLING_REPLICATES, TELLING_ERROR = 200, 7.5
FEWEST_REPLICATES = 30  # Below that a Monte Carlo SE is itself unreliable.
EXPLAINS, PARTLY_EXPLAINS, DOES_NOT_EXPLAIN = "explains", "partly explains", "does not explain"
_WORDS = {
    Effect.SMALL: "the variance is too small",
    Effect.LARGE: "the variance is too large",
    Effect.UNCOVERED: "the intervals cover too seldom",
    Effect.OVERCOVERED: "the intervals cover too often",
}


@dataclass
class Finding:
    """One cell's measures, in percent. Those that it lacks are NaN, for which no comparison holds."""

    rb: float  # of its variance
    rb_error: float
    coverage: float
    replicates: int
    bias: float  # of its estimate, in standard errors; over several populations, its root mean square
    level: float  # of its intervals, as a share
    against_mse: bool
    exact: bool  # its errors and variances are of rounding alone

    @classmethod
    def of_cells(
        cls,
        layout: Layout,
        pooled: dict[str, Measured],
        each: Sequence[dict[str, Measured]],
        level_of: Callable[[int], float],
    ) -> list["Finding"]:
        """From the measures over all the populations, and of `each`."""
        rb, coverage = pooled["variance_rb"], pooled["coverage"]
        with np.errstate(all="ignore"):
            variance = np.mean([measures["se"].value ** 2 for measures in each], axis=0)
            biases = np.sqrt(np.maximum(pooled["mse"].value / variance - 1, 0))
            exact = pooled["mse"].value <= (ROUNDING * pooled["estimate_mean"].value) ** 2
        # A variance RB that a few replicates decide has a caution of its own.
        rb_values = np.where(dominated("variance_mean", each), np.nan, rb.value)
        scenarios = [layout.scenarios[cell.scenario] for cell in layout.cells]
        levels, targets = [level_of(own.number) for own in scenarios], [own.against_mse for own in scenarios]
        return list(map(cls, rb_values, rb.error, coverage.value, pooled["mse"].count, biases, levels, targets, exact))

    def _covers(self, variance: float = 1.0, bias: float = 0.0) -> float:
        """How often a normal interval would, with that multiple of the right variance."""
        half = NormalDist().inv_cdf(0.5 + self.level / 2) * variance**0.5
        return 100 * (NormalDist().cdf(half - bias) - NormalDist().cdf(-half - bias))

    def faults(self, errors: float) -> Effect:
        """Beyond what is tolerated by so many Monte Carlo SEs; and, unless that is none, three from the ideal."""

        def beyond(distance: float, tolerated: float, error: float) -> bool:
            return distance > max(tolerated + errors * error, 3 * error * bool(errors))

        nominal = self._covers()
        # That of these populations: intervals that fail in one of a few have failed, however much the few differ.
        error = (max(own * (100 - own) for own in (nominal, self.coverage)) / max(self.replicates, 1)) ** 0.5
        found = {
            Effect.SMALL: beyond(-self.rb, MAX_RB, self.rb_error),
            Effect.LARGE: beyond(self.rb, MAX_RB, self.rb_error),
            Effect.UNCOVERED: beyond(nominal - self.coverage, nominal - self._covers(LEAST_VARIANCE), error),
            Effect.OVERCOVERED: beyond(self.coverage - nominal, self._covers(MOST_VARIANCE) - nominal, error),
        }
        return Effect(sum(effect for effect, holds in found.items() if holds))

    def _by_bias(self, faults: Effect) -> str:
        """How much of these faults the estimate's bias accounts for, by adding to the MSE and moving the intervals."""
        shares, raised = [], 1 + self.bias**2 if self.against_mse else 1.0
        if Effect.UNCOVERED in faults:
            shares.append((self._covers() - self._covers(bias=self.bias)) / (self._covers() - self.coverage))
        if Effect.SMALL in faults:
            shares.append((1 - 1 / raised) / (-self.rb / 100))
        if Effect.LARGE in faults or (100 + self.rb + 2 * self.rb_error) * raised < 100 - MAX_RB:
            shares.append(0.0)  # The variance would be off without the bias too.
        if max(shares, default=0) > 1 / 4:
            return EXPLAINS if min(shares) > 2 / 3 else PARTLY_EXPLAINS
        return DOES_NOT_EXPLAIN

    def cautions_on_estimate(self, doubts: list[Remark]) -> list[str]:
        unbiased = self.bias + 2 / max(self.replicates, 1) ** 0.5 < MAX_BIAS
        return [doubt.text for doubt in doubts if not (unbiased and doubt.effect == Effect.BIAS)]

    def cautions(self, doubts: list[Remark]) -> list[str]:
        """On the variance, from the doubts that stand, in the order of the likely causes."""
        if self.exact:
            return []
        telling = self.replicates >= TELLING_REPLICATES
        faults = self.faults(errors=1 if telling else 3) if self.replicates >= FEWEST_REPLICATES else Effect.NONE
        settled = Effect.UNRELIABLE | Effect.BIAS if telling else faults | Effect.LARGE_OR_SMALL
        open_doubts = [doubt.text for doubt in doubts if not doubt.effect & settled]
        if faults:
            found = " and ".join(words for effect, words in _WORDS.items() if effect in faults)
            cause = self._cause(doubts, faults)
            text = f"In this run {found}; the estimate's bias {self._by_bias(faults)} that."
            return [text + (cause and f" Likely cause: {cause}"), *(own for own in open_doubts if own != cause)]
        if telling and self.rb_error <= TELLING_ERROR and not np.isnan(self.rb):
            return list(filter(None, [self._cause(doubts, self.faults(errors=0)), *open_doubts]))
        return [doubt.text for doubt in doubts]

    def _cause(self, doubts: list[Remark], faults: Effect) -> str:
        """The first that could bring about these faults, if any."""
        extent = self._by_bias(faults)
        fitting = Effect.NONE if extent == EXPLAINS else faults | self.faults(errors=0) & Effect.LARGE_OR_SMALL
        fitting |= Effect.NONE if extent == DOES_NOT_EXPLAIN else Effect.BIAS
        return next((doubt.text for doubt in doubts if faults and doubt.effect & fitting), "")


def weighed_remarks(
    layout: Layout, findings: list[Finding], standing: dict[str, list[Remark]]
) -> Iterator[ScenarioRow]:
    """`standing` has the remarks of each procedure."""
    first_of_estimate = set(layout.estimates)
    by_cell: dict[tuple[str, str, str, str], list[Remark]] = defaultdict(list)
    for procedure, remarks in standing.items():
        for remark in remarks:
            by_cell[procedure, *remark[:3]].append(remark)
    for number, (cell, finding) in enumerate(zip(layout.cells, findings, strict=True)):
        procedure, estimator = layout.procedures[cell.procedure], cell.variance_estimator
        found = [(CHOICE, estimator, own.text) for own in by_cell[procedure, CHOICE, cell.estimand, estimator]]
        if number in first_of_estimate:
            found += [
                (CAUTION, "", text)
                for text in finding.cautions_on_estimate(by_cell[procedure, CAUTION, cell.estimand, ""])
            ]
        if estimator and not cell.component:
            found += [
                (CAUTION, estimator, text)
                for text in finding.cautions(by_cell[procedure, CAUTION, cell.estimand, estimator])
            ]
        for kind, label, text in found:
            yield ScenarioRow(
                layout.scenarios[cell.scenario], Remark(kind, cell.estimand, label, text).row(cell.method)
            )
