import itertools

import numpy as np
import pytest
from scipy import stats

from simstudy.kernels.pseudo_population import fix_sample_sizes
from simstudy.language.options import choose
from simstudy.survey.designs import DESIGNS
from simstudy.survey.population import Population
from simstudy.survey.replicate_weights import jackknife_factors
from simstudy.survey.whole_units import drawn_from_pseudo_population, drawn_with_replacement

RNG = np.random.default_rng(0)
UNITS = np.arange(480)
COLUMNS = {
    "x": RNG.gamma(2, 1, 480) ** 1.5,
    "k": UNITS // 8,
    "pairs": UNITS // 40,
    "psu": np.where(UNITS < 120, UNITS // 60, UNITS // 8),
    "part": UNITS >= 120,
}
Y = 10 + COLUMNS["x"] + np.sin(7 * COLUMNS["k"]) + RNG.normal(0, 2, 480)
SELF_REPRESENTING = {"design": "two_stage", "clusters": "psu", "strata": "part", "size": {"0": 2, "1": 9}, "within": 5}
SPECS = {
    "small fraction": {"design": "srswor", "size": 12},
    "four fifths": {"design": "srswor", "size": 384},
    "two clusters a stratum": {"design": "cluster", "clusters": "k", "strata": "pairs", "size": 24},
    "two stages": {"design": "two_stage", "clusters": "k", "size": 40, "within": 3},
    "self-representing": SELF_REPRESENTING,
    "poisson": {"design": "poisson", "size": 150, "proportional_to": "x"},
    "pps": {"design": "pps", "size": 150, "proportional_to": "x"},
}


def jackknife_of_total(sets, weighted):
    return sum(s.coefficients @ ((s.factors - 1) @ weighted) ** 2 for s in sets)


def drawn(spec):
    population = Population({name: np.array([values], float) for name, values in COLUMNS.items()}, (1, 480), [])
    draw = choose(DESIGNS, "design", spec, {}).prepare(population)(1, np.random.default_rng(1))
    return draw, draw.weights[0] * Y[draw.units[0]]


@pytest.mark.parametrize("name", SPECS)
def test_samples_from_pseudo_populations_have_the_designs_variance_of_a_total(name):
    draw, weighted = drawn(SPECS[name])
    rng = np.random.default_rng(2)
    families = [drawn_from_pseudo_population(draw, 100, rng) for _ in range(300)]
    variance = np.mean([((counts * gains) @ weighted).var(ddof=1) for counts, gains in families])
    assert variance == pytest.approx(draw.variance_of_sum(weighted[None])[0], rel=0.05)
    assert all(counts.dtype.kind == "i" and counts.min() >= 0 for counts, _ in families)


def test_fixing_the_size_of_independent_draws_gives_a_simple_random_sample():
    copies, rng = np.array([3, 2, 3, 2]), np.random.default_rng(3)
    counts = rng.binomial(copies, 0.4, (40_000, 4))
    fix_sample_sizes(counts, copies, np.full(4, 0.4), np.arange(4), np.array([4]), rng)
    outcomes = [outcome for outcome in itertools.product(*map(range, copies + 1)) if sum(outcome) == 4]
    seen = [(counts == outcome).all(axis=1).sum() for outcome in outcomes]
    assert stats.chisquare(seen, 40_000 * stats.multivariate_hypergeom.pmf(outcomes, copies, 4)).pvalue > 0.001


def test_draws_with_replacement_have_the_variance_without_a_correction():
    draw, weighted = drawn(SPECS["four fifths"])
    counts, gains = drawn_with_replacement(draw, 20_000, np.random.default_rng(4))
    assert (counts.sum(axis=1) == 383).all()
    assert ((counts * gains) @ weighted).var() == pytest.approx(384 * weighted.var(ddof=1), rel=0.04)


def test_the_jackknife_takes_a_self_representing_cluster_as_a_stratum_of_its_elements():
    draw, weighted = drawn(SELF_REPRESENTING)
    psu = COLUMNS["psu"][draw.units[0]]
    within = sum((1 - 5 / 60) * 5 * weighted[psu == cluster].var(ddof=1) for cluster in (0, 1))
    between = 9 * np.var([weighted[psu == cluster].sum() for cluster in set(psu) - {0, 1}], ddof=1)
    sets = jackknife_factors(draw, None, np.random.default_rng(5))
    assert jackknife_of_total(sets, weighted) == pytest.approx(within + between)


def test_groups_under_poisson_sampling_give_the_variance_of_a_total():
    draw, weighted = drawn(SPECS["poisson"])
    rng = np.random.default_rng(6)
    each = [jackknife_of_total(jackknife_factors(draw, 10, rng), weighted) for _ in range(2000)]
    assert np.mean(each) == pytest.approx((1 - 1 / draw.weights[0]) @ weighted**2, rel=0.04)
