"""The report's sentences, on estimates whose faults are put in by hand."""

import re

import numpy as np
import pandas as pd
from support import study

import simstudy
from simstudy.report.findings import findings


def found(rows, truth=10):
    result = simstudy.summarise(pd.concat(rows), estimate="b", se="se", truth=truth, method="method", by=["k"])
    (sentences,) = findings(result._run).values()
    return " ".join(sentences)


def estimates(method, k, bias=0.0, scale=1.0, se=None, lost=0):
    noise = np.random.default_rng(k).normal(size=2000)
    values = 10 + bias + scale * (noise - noise.mean())
    values[:lost] = np.nan
    return pd.DataFrame({"method": method, "k": k, "b": values, "se": se or scale})


def test_each_sentence_follows_the_results():
    rows = [
        own
        for k in (1, 2, 3)
        for own in (
            estimates("drifts", k, bias=0.4 * k, lost=100 * (k == 1)),
            estimates("sound", k, bias=0.01),
            estimates("mirror", k, bias=-0.02, scale=1.01, se=2),
            estimates("tight", k, bias=0.2, scale=0.5, se=0.5 if k < 3 else 0.2),
        )
    ]
    text = found(rows)
    for sentence in [
        "sound has the least bias: its absolute RB averages 0.10% over the 3 scenarios.",
        "That of mirror is within Monte Carlo error of it in every scenario.",
        "That of each of tight and drifts is clearly larger in every scenario.",
        "tight has the least error",
        "drifts has a serious bias in 2 of 3 scenarios, all with k = 2 or 3. At worst, with k = 3, its RB is 12.0%.",
        "No bias is clearly serious for sound, mirror and tight.",
        "Coverage is honest for sound with",
        "covers too often in every scenario",
        "covers too seldom in 1 of 3 scenarios. At k = 3",
        "drifts fails in 100 of 2,000 replicates in 1 of 3 scenarios.",
    ]:
        assert sentence in text


def test_a_small_difference_is_clear_on_common_replicates_and_a_true_value_of_0_has_absolute_measures():
    rows = [estimates("a", 1, bias=-10), estimates("b", 1, bias=-10, scale=1.01)]
    assert "a has the least error: its RMSE is" in (text := found(rows, truth=0)) and "b is clearly larger." in text
    assert "b is clearly" not in found([rows[0], rows[1][:-1]], truth=0)


def test_coverage_is_judged_against_each_scenarios_own_level(run):
    methods = {"m": {"impute": "full", "variance": "naive"}}
    result = run(study(factors={"q": [0.5, 0.9]}, level="$q", methods=methods, replicates=2000))
    assert re.search(r"honest for m with naive \(\S+ for 50%, \S+ for 90%\)", " ".join(findings(result._run)["total"]))
    assert [axes.lines[1].get_ydata()[0] for axes in result.plot("zip").axes] == [50, 90]


def test_what_fails_or_is_absent_is_neither_ranked_nor_cleared():
    rows = [estimates("a", k) for k in (1, 2)] + [estimates("lucky", k, scale=0.01, lost=1999) for k in (1, 2)]
    rows += [estimates("once", 1, scale=0.5), estimates("biased", 2, bias=3)]
    rows[0].loc[:499, "se"] = np.nan
    text = found(rows)
    for sentence in [
        "Leaving lucky, once and biased aside, a is left: its RRMSE",
        "No bias is clearly serious for a and once (in the 1 scenario where it can be judged).",
        "biased has a serious bias in 1 of the 1 scenario where it can be judged.",
        "lucky fails in up to 1,999 of 2,000 replicates in every scenario.",
        "gives an estimate but no interval in 500 of 2,000 replicates in 1 of 2 scenarios.",
    ]:
        assert sentence in text
