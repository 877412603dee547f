"""Realistic studies drawn at random, by what the manual allows and without asking the product."""

from random import Random

from benchmarks.audit.drawn_methods import Setting, Table, draw_methods

DESIGNS = {"srswor": 4, "stratified": 3, "pps": 2, "poisson": 2, "cluster": 4, "two_stage": 3, "iid": 1.5, "census": 1}
CLUSTERED = ("cluster", "two_stage")
# The covariates that the item and the response depend on: classes alone, a size alone, or several.
TERMS = [["g", "d"], ["x"], ["x", "d"], ["x", "z", "d"], ["x", "z", "g", "d"]]
EFFECTS = {"x": "log(x / 9)", "z": "z", "g": "((g == 'b') - (g == 'c'))", "d": "d"}


def draw_study(seed: int, number: int) -> Table:
    """The study as its TOML file would parse. Its constant factors only describe it."""
    rng = Random(f"{seed}:{number}")
    (design,) = rng.choices(list(DESIGNS), list(DESIGNS.values()))
    item = rng.choice(["normal", "normal", "gamma", "lognormal", "rounded", "binary"])
    terms = rng.choice(TERMS)
    large = design != "iid" and rng.random() < 0.35
    fraction = 1.0 if design == "census" else _between(rng, *((0.15, 0.7) if large else (0.01, 0.04)))
    cluster_size = rng.randint(4, 12)
    size, sample = _sample(rng, design, fraction, cluster_size)
    variables = _clusters(rng, design, cluster_size) | _covariates(rng, design) | _item(rng, item, terms)
    response = _response(rng, design, terms)
    estimands = _estimands(rng, item, terms, size * fraction)
    methods, slow = draw_methods(rng, Setting(design, item, terms, response, estimands))
    if any("chained" in label for label in methods):
        variables["s"] = "0.5 * z + 0.5 * e + normal()"
        response["s"] = {"mechanism": "uniform", "rate": _between(rng, 0.7, 0.9)}
    # One population keeps its own error from sample to sample, which matters at a large fraction. Under the other
    # designs a new one in every replicate is too slow, so they take several and are judged against the MSE.
    redraw = fraction > 0.1 and design in ("srswor", "census")
    return {
        "title": f"Drawn study {number} of seed {seed}",
        "seed": rng.randrange(1, 10**9),
        **_effort(slow, several_populations=fraction > 0.1 and not redraw),
        "factors": {"design": design, "fraction": fraction, "item": item},
        "population": {"size": size, "redraw": redraw, "variables": variables},
        "sample": sample,
        "response": response,
        "estimands": estimands,
        "methods": methods,
    }


def _effort(slow: bool, several_populations: bool) -> Table:
    """Where a variance is resampled, its target comes from a longer run of the estimates alone."""
    counts = {"replicates": 200, "reference_replicates": 1600} if slow else {"replicates": 1600}
    if not several_populations:
        return counts
    return {key: count // 40 for key, count in counts.items()} | {"populations": 40, "variance_target": "mse"}


def _between(rng: Random, low: float, high: float) -> float:
    return round(rng.uniform(low, high), 3)


def _sample(rng: Random, design: str, fraction: float, cluster_size: int) -> tuple[int, Table]:
    """The population's size, and the design. The fraction of a clustered design is that of its clusters."""
    if design in CLUSTERED:
        within = cluster_size if design == "cluster" else rng.randint(3, cluster_size - 1)
        count = rng.randint(max(15, 60 // within), min(80, 500 // within))
        sample = {"design": design, "clusters": "k", "size": count}
        return round(count * cluster_size / fraction), sample | ({"within": within} if design == "two_stage" else {})
    count = round(60 * (500 / 60) ** rng.random())
    sample = {"design": design} if design == "census" else {"design": design, "size": count}
    if design == "stratified":
        sample |= {"design": "srswor", "strata": "h", "allocation": rng.choice(["proportional", "equal"])}
    if design == "pps" or (design == "poisson" and rng.random() < 0.6):
        sample["proportional_to"] = "size"
    return count * 200 if design == "iid" else round(count / fraction), sample


def _clusters(rng: Random, design: str, cluster_size: int) -> Table:
    """Clusters k, with independent effects of variance 1 on the item (u), the response (v) and the covariates (c).

    The sizes of the clusters swing between 1/(1 + swing) and 1/(1 − swing) times their mean.
    """
    if design == "iid" or (design not in CLUSTERED and rng.random() < 0.75):
        return dict.fromkeys("uvc", "normal()")
    swing, place = rng.choice([0, 0.5, 0.75, 0.9]), f"row() / {cluster_size}"
    effect = "sqrt(2) * sin(mean(uniform(low=0, high=1000000)) * (k + 1)**2)"
    return {"k": f"floor({place} + {swing} * 2 * sin({place} / 2))"} | dict.fromkeys("uvc", effect)


def _covariates(rng: Random, design: str) -> Table:
    """A skewed size x, a normal z, a category g and a domain d, all related. The design may use h or size."""
    variables, level = {}, "9"
    if design == "stratified":
        variables["h"] = f"floor({rng.randint(2, 6)} * (row() / (max(row()) + 1))**{rng.choice([1, 2])})"
        level = f"7 * {_between(rng, 1, 1.4)}**h"
    spread = rng.choice(
        [f"gamma(mean=1, variance={_between(rng, 0.1, 0.5)})", f"lognormal(mean=1, sd={_between(rng, 0.3, 1.2)})"]
    )
    variables["x"] = f"0.5 + {level} * exp({rng.choice([0, 0.2])} * c) * {spread}"
    variables["z"] = f"{_between(rng, 0, 0.8)} * log(x / 9) + {rng.choice([0, 0.5])} * c + normal()"
    variables["g"] = f"pick(clip(round(0.8 + {_between(rng, 0, 0.5)} * z + normal()), 0, 2), ['a', 'b', 'c'])"
    related = f"bernoulli(p=logistic({_between(rng, -1.5, 0.3)} + {_between(rng, 0, 1)} * z))"
    variables["d"] = f"k % {rng.randint(2, 4)} == 0" if design in CLUSTERED and rng.random() < 0.3 else related
    if design in ("pps", "poisson"):
        variables["size"] = rng.choice(["x", "sqrt(x)", "x + 5"])
    return variables


def _item(rng: Random, item: str, terms: list[str]) -> Table:
    """The item y. Its mean m is linear in the terms, and so is the logit of a 0/1 item."""
    parts = {"x": (0.8, 2, "x"), "z": (0.5, 3, "z"), "g": (2, 6, "((g == 'b') + 2 * (g == 'c'))"), "d": (1, 6, "d")}
    signal = " + ".join(f"{_between(rng, *parts[term][:2])} * {parts[term][2]}" for term in terms)
    share, noise = rng.choice([0, 0.05, 0.15, 0.3]), _between(rng, 3, 10)
    positive, effect = f"maximum(m, 0.5) * exp({share**0.5 / 2:.2f} * u)", f"{share**0.5:.2f} * u"
    formulas = {
        "normal": f"m + {noise} * e",
        "gamma": f"gamma(mean={positive}, variance={noise} * maximum(m, 0.5))",
        "lognormal": f"maximum(m, 0.5) * exp({noise / 10:.2f} * e)",
        "rounded": f"{(step := rng.choice([1, 5, 10]))} * round((m + {noise} * e) / {step})",
        "binary": f"bernoulli(p=logistic({_between(rng, -2, 0.5)} + (m - mean(m)) / {noise + 5:.1f} + {effect}))",
    }
    mean = signal if terms == ["x"] else f"12 + {signal}"
    return {"m": mean, "e": f"{effect} + {(1 - share) ** 0.5:.2f} * normal()", "y": formulas[item]}


def _response(rng: Random, design: str, terms: list[str]) -> Table:
    def mechanism(low: float, high: float) -> Table:
        chosen = rng.sample(terms, rng.randint(0, min(len(terms), 2)))
        score = [f"{rng.choice([-1, 1]) * _between(rng, 0.3, 0.9)} * {EFFECTS[term]}" for term in chosen]
        score += [f"{_between(rng, 0.4, 1.5)} * v"] if rng.random() < (0.5 if design in CLUSTERED else 0.15) else []
        kind = {"mechanism": "logistic", "score": " + ".join(score)} if score else {"mechanism": "uniform"}
        return kind | {"rate": _between(rng, low, high)}

    if rng.random() < 0.3:
        return {"interview": {"items": ["y"]} | mechanism(0.65, 0.9), "y": mechanism(0.75, 0.92)}
    return {"y": mechanism(0.5, 0.9)}


def _estimands(rng: Random, item: str, terms: list[str], units: float) -> Table:
    estimands: Table = {
        "total": "total(y)",
        "mean": "mean(y)",
        "domain": "mean(y, where=d == 1)",
        "ratio": "ratio(y, x)",
        "coefficient": {"model": f"y ~ {' + '.join(terms)}", "term": rng.choice([t for t in terms if t != "g"])},
    }
    if item != "binary":
        typical = 14 if terms == ["x"] else 18 + 13 * ("x" in terms) + 3 * ("g" in terms)
        cut = round(typical * rng.uniform(0.8, 1.4))
        estimands |= {"proportion": f"mean(y > {cut})", "median": "quantile(y, 0.5)"}
    elif units >= 150 and rng.random() < 0.5:  # With fewer units a logistic model often separates.
        estimands["coefficient"]["family"] = "binomial"
    return {label: estimands[label] for label in rng.sample(list(estimands), rng.randint(2, 3))}
