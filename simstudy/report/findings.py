"""What a run found, in sentences that are computed from its results."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.analysis.moments import Z
from simstudy.analysis.paired import COMPARISON_COLUMNS
from simstudy.errors import InputError, counted
from simstudy.report.ideals import error_measures
from simstudy.report.layouts import varying_factors
from simstudy.runner.stored import StoredRun
from simstudy.study.factors import column_for
from simstudy.study.measures import MEASURE_NAMES
from simstudy.study.names import listed
from simstudy.variance.cautions.remarks import CAUTION, KIND

SERIOUS_BIAS = 0.5  # SEs of the estimate, from which a 95% interval misses 8% of the time
TOLERATED_MISSES = (0.5, 1.5)  # times the nominal rate (Bradley, 1978)
FEWEST = 200  # replicates, for coverage to be called honest
NOMINAL = "$nominal"
MANY_FAILURES = 0.01
YARDSTICKS = (
    "Clearly means by more than 1.96 Monte Carlo SEs, with no allowance for the number of scenarios. Two methods are "
    "compared on their common replicates. A bias is serious above half the estimate's SE, and coverage is honest when "
    "intervals miss between half as often and half again as often as they should."
)


def findings(run: StoredRun) -> dict[str, list[str]]:
    """By estimand."""
    estimands = [_Estimand(run, rows) for _, rows in run.summary.groupby("estimand", sort=False)]
    pairs = {
        (best, other)
        for estimand in estimands
        for measure in estimand.measures
        for best in estimand.ranking(measure).index[:1]
        for other in estimand.ranking(measure).index[1:]
    }
    try:
        paired = run.compare_pairs(sorted(pairs), {measure for own in estimands for measure in own.measures})
    except InputError:  # Estimates that were made elsewhere may have nothing to pair them.
        paired = {}
    return {estimand.name: list(estimand.sentences(paired)) for estimand in estimands}


@dataclass
class _Estimand:
    run: StoredRun
    summary: pd.DataFrame

    def __post_init__(self) -> None:
        self.name = self.summary["estimand"].iloc[0]
        self.measures = error_measures(self.summary)
        self.factors = varying_factors(self.run, self.summary)
        self.summary = self.summary.set_index(_scenarios(self.summary[self.factors]))
        self.scenarios = self.summary.index.nunique()

    def rows(self, measure: str, method: str | None = None) -> pd.DataFrame:
        rows = self.summary[self.summary["measure"] == measure]
        return rows if method is None else rows[rows["method"] == method]

    def ranking(self, measure: str) -> pd.Series:
        """The mean size over the scenarios, for the methods that meet nonresponse and mostly succeed in them all."""
        rows = self.rows(measure)
        rows = rows[rows["mcse"].notna() & (rows["replicates"] > rows["failures"])]
        sizes = rows["value"].abs().groupby(rows["method"].to_numpy(), sort=False)
        means = sizes.mean()[sizes.count() == self.scenarios]
        return means.drop(self.run.benchmarks, errors="ignore").sort_values(kind="stable")

    def sentences(self, paired: dict[tuple[str, str], pd.DataFrame]) -> Iterator[str]:
        for measure, noun in zip(self.measures, ("bias", "error"), strict=True):
            yield from self._on_the_best(measure, noun, paired)
        yield from self._on_bias()
        yield from self._on_coverage()
        yield from self._on_failures()
        remarks = self.run.remarks
        cautioned = remarks["method"][(remarks[KIND] == CAUTION) & (remarks["estimand"] == self.name)].unique()
        if len(cautioned):
            yield f"Some cells of {self._methods(cautioned)} have a caution, which stands under the tables."

    def _methods(self, methods: Iterable[str]) -> str:
        return listed([self.run.names.level("method", method) for method in methods])

    def _on_the_best(self, measure: str, noun: str, paired: dict[tuple[str, str], pd.DataFrame]) -> Iterator[str]:
        ranking = self.ranking(measure)
        if ranking.empty:
            return
        best, *others = ranking.index
        heading, _, unit = MEASURE_NAMES[measure].partition(" ")
        size = f"{'absolute ' * (noun == 'bias')}{heading if heading.isupper() else heading.lower()}"
        value = f"{_rounded(ranking[best])}{unit}"
        stated = (
            f"its {size} {f'averages {value} over the {self.scenarios:,} scenarios' if self.factors else f'is {value}'}"
        )
        rest = [method for method in self.summary["method"].unique() if method not in ranking]
        leaving = f"Leaving {self._methods(rest)} aside, " if rest else ""
        if not others:
            yield f"{leaving}{self._methods([best])} {'is left' if rest else 'is the only method'}: {stated}."
            return
        text = f"{leaving}{self._methods([best])} has the least {noun}: {stated}."
        outcomes: dict[tuple[int, int], list[str]] = {}
        for other in others:
            scores = self._excess(measure, best, other, paired.get((best, other)))
            outcomes.setdefault((int((scores > Z).sum()), int((scores < -Z).sum())), []).append(other)
        yield " ".join([text, *(self._against(methods, *counts) for counts, methods in outcomes.items())])

    def _excess(self, measure: str, best: str, other: str, paired: pd.DataFrame | None) -> pd.Series:
        """In each scenario, by how many Monte Carlo SEs the other's measure is the larger in size."""
        first, second = (self.rows(measure, method) for method in (best, other))
        variances = first["mcse"] ** 2 + second["mcse"] ** 2
        if paired is None:
            return (second["value"].abs() - first["value"].abs()) / np.sqrt(variances)
        both = paired[(paired["estimand"] == self.name) & (paired["measure"] == measure)]
        both = both.set_index(_scenarios(both[[column_for(name, COMPARISON_COLUMNS) for name in self.factors]]))
        # Biases of opposite signs differ in size by their sum.
        of_sum = (2 * variances.reindex(both.index) - both["mcse"] ** 2).clip(lower=0)
        error = np.sqrt(of_sum).where(both["first"] * both["second"] < 0, both["mcse"])
        return (both["second"].abs() - both["first"].abs()).where(both["difference"] != 0, 0) / error

    def _against(self, methods: list[str], worse: int, better: int) -> str:
        subject = f"That of {'each of ' * (len(methods) > 1)}{self._methods(methods)} is"
        if not worse and not better:
            return f"{subject} within Monte Carlo error of it{' in every scenario' * bool(self.factors)}."
        if not self.factors:
            return f"{subject} clearly {'larger' if worse else 'smaller where both succeeded'}."
        if worse == self.scenarios:
            return f"{subject} clearly larger in every scenario."
        counts = {"clearly larger": worse, "clearly smaller": better}
        counts["within Monte Carlo error"] = self.scenarios - worse - better
        return f"{subject} {listed([f'{outcome} in {count:,}' for outcome, count in counts.items() if count])}."

    def _limited(self, name: str, measured: pd.DataFrame, *remarks: str) -> str:
        if len(measured) < self.scenarios:
            remarks += (f"in the {counted(len(measured), 'scenario')} where it can be judged",)
        return f"{name} ({', '.join(remarks)})" if remarks else name

    def _on_bias(self) -> Iterator[str]:
        sound, flawed = [], []
        for method, bias in self.rows("bias").dropna(subset="mcse").groupby("method", sort=False):
            truth, spread, shown = (
                self.rows(own, method).loc[bias.index] for own in ("true_value", "se", self.measures[0])
            )
            limit = SERIOUS_BIAS * spread["value"] + 1e-9 * truth["value"].abs()
            rows = shown[bias["value"].abs() - Z * bias["mcse"] > limit]
            name = self._methods([method])
            if rows.empty:
                sound.append(self._limited(name, bias))
            else:
                flawed.append(
                    f"{name} has a serious bias{self._where(rows, bias)}{self._worst(rows, rows['value'].abs())}."
                )
        if sound:
            yield f"No bias is clearly serious for {listed(sound)}."
        yield from flawed

    def _intervals(self) -> Iterator[tuple[str, str, pd.DataFrame]]:
        """Each method with each of its variance estimators: the method, their name, and their coverage."""
        for (method, estimator), rows in self.rows("coverage").groupby(["method", "variance_estimator"], sort=False):
            yield (
                method,
                f"{self._methods([method])} with {self.run.names.level('variance_estimator', estimator)}",
                rows,
            )

    def _on_coverage(self) -> Iterator[str]:
        honest: list[str] = []
        unclear: list[str] = []
        flawed = []
        for _, name, every in self._intervals():
            rows = every.assign(**{NOMINAL: 100 * self.run.nominal_levels(every)}).dropna(subset=["value", NOMINAL])
            if rows.empty:
                continue
            misses = 100 - rows["value"]
            least, most = (share * (100 - rows[NOMINAL]) for share in TOLERATED_MISSES)
            faults = {
                "too seldom": misses - most > _margin(rows, most),
                "too often": least - misses > _margin(rows, least),
            }
            for fault, chosen in faults.items():
                if chosen.any():
                    worst = self._worst(rows[chosen], (rows["value"] - rows[NOMINAL]).abs()[chosen])
                    flawed.append(f"{name} covers {fault}{self._where(rows[chosen], rows)}{worst}.")
            if not any(chosen.any() for chosen in faults.values()):
                inside = misses.between(least - 1e-9, most + 1e-9).all() and (rows["replicates"] >= FEWEST).all()
                (honest if inside else unclear).append(self._limited(name, rows, _coverages(rows)))
        if honest:
            yield f"Coverage is honest for {listed(honest)}."
        if unclear:
            yield f"It would take more replicates to tell whether coverage is honest for {listed(unclear)}."
        if flawed and not honest and not unclear:
            yield f"No method has honest coverage{' in every scenario' * bool(self.factors)}."
        yield from flawed

    def _on_failures(self) -> Iterator[str]:
        for method, rows in self.rows("bias").groupby("method", sort=False):
            yield from self._lost(f"{self._methods([method])} fails", rows, rows["failures"])
        for method, name, rows in self._intervals():
            of_estimate = self.rows("bias", method)["failures"].reindex(rows.index)
            yield from self._lost(f"{name} gives an estimate but no interval", rows, rows["failures"] - of_estimate)

    def _lost(self, opening: str, rows: pd.DataFrame, lost: pd.Series) -> Iterator[str]:
        counts = rows["failures"] + rows["replicates"]
        shares = lost / counts
        if (often := shares > MANY_FAILURES).any():
            most = shares.argmax()
            share = f"{'up to ' * bool(often.sum() > 1)}{lost.iloc[most]:,} of {counts.iloc[most]:,} replicates"
            yield f"{opening} in {share}{self._where(rows[often], rows)}."

    def _where(self, rows: pd.DataFrame, among: pd.DataFrame) -> str:
        """How many scenarios these are, and the levels that they are confined to."""
        if not self.factors:
            return ""
        if len(rows) == self.scenarios:
            return " in every scenario"
        names, limits = self.run.names, []
        for factor in self.factors if len(rows) > 1 else []:
            levels = [names.level(factor, level) for level in self.run.swept[factor] if level in set(rows[factor])]
            if len(levels) < self.summary[factor].nunique():
                limits.append(f"{names.of(factor)} = {listed(levels, 'or')}")
        confined = f", all with {'; '.join(limits)}" if limits else ""
        scenarios = counted(len(among), "scenario")
        whole = scenarios if len(among) == self.scenarios else f"the {scenarios} where it can be judged"
        return f" in {len(rows):,} of {whole}{confined}"

    def _worst(self, rows: pd.DataFrame, sizes: pd.Series) -> str:
        record = rows.iloc[int(np.nan_to_num(sizes.to_numpy()).argmax())].to_dict()
        value = f"{record['value']:.1f}" if record["measure"] == "coverage" else _rounded(record["value"])
        heading, _, unit = MEASURE_NAMES[record["measure"]].partition(" ")
        figure = f"{heading if heading.isupper() else heading.lower()} is {value}{unit}"
        if NOMINAL in record and len(self.run.manifest["levels"]) > 1:
            figure += f" for a nominal {record[NOMINAL]:g}%"
        if not self.factors:
            return f": its {figure}"
        scenario = self.run.names.scenario({name: record[name] for name in self.factors})
        return f". At {'worst, with ' * (len(rows) > 1)}{scenario}, its {figure}"


def _scenarios(factors: pd.DataFrame) -> pd.Index:
    """A key for each row, from its levels."""
    return pd.Index([repr(levels) for levels in factors.to_numpy(object).tolist()])


def _margin(rows: pd.DataFrame, limit: pd.Series) -> pd.Series:
    """The SE is at least a binomial's at the limit, since the run's own is 0 if all intervals cover."""
    return Z * np.fmax(rows["mcse"], np.sqrt(limit * (100 - limit) / rows["replicates"]))


def _coverages(rows: pd.DataFrame) -> str:
    ranges = {
        level: f"{' to '.join(dict.fromkeys(f'{end:.1f}' for end in (own.min(), own.max())))}%"
        for level, own in rows["value"].groupby(rows[NOMINAL].to_numpy())
    }
    return ", ".join(f"{text} for {level:g}%" if len(ranges) > 1 else text for level, text in ranges.items())


def _rounded(value: float) -> str:
    """To three figures, or two below 1."""
    power = math.floor(math.log10(abs(float(f"{value:.3g}")))) if value else 0
    return f"{value:,.{min(max(2 - power - (power < 0), 0), 12)}f}"
