"""A study in words, for its report. It reads the file's own text, so a factor appears as `$name`."""

from typing import Any

import pandas as pd

from simstudy.study.load import Study
from simstudy.study.names import Names, listed
from simstudy.study.registry import METHODS

DESIGNS = {
    "census": "a census",
    "iid": "independent new units",
    "srswor": "a simple random sample without replacement",
    "poisson": "a Poisson sample",
    "pps": "a sample with probability proportional to size",
    "cluster": "a simple random sample of clusters",
    "two_stage": "a two-stage sample",
}


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return f"({_settings(value)})"
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, pd.DataFrame):
        return f"a DataFrame of {len(value):,} rows"
    return getattr(value, "__name__", "a function") if callable(value) else " ".join(str(value).split())


def _settings(table: Any, *skipped: str) -> str:
    if not isinstance(table, dict):
        return _text(table)
    return "; ".join(f"{key} = {_text(value)}" for key, value in table.items() if key not in skipped)


def _part(opening: str, table: Any, key: str, names: dict[str, str]) -> str:
    if not isinstance(table, dict):
        return f"{opening} set by {table}."
    kind, rest = _text(table.get(key, "")), _settings(table, key)
    return f"{opening} {names.get(kind, kind)}{f', with {rest}' if rest else ''}."


def _response(name: str, table: Any, mechanisms: dict[str, str]) -> str:
    if not isinstance(table, dict) or "items" not in table:
        return _part(f"Response to {name} follows", table, "mechanism", mechanisms)
    rest = {key: value for key, value in table.items() if key != "items"}
    return _part(f"The stage {name}, which decides {_text(table['items'])}, follows", rest, "mechanism", mechanisms)


def _method(name: str, table: Any, uses: dict[str, str]) -> list[str]:
    if not isinstance(table, dict) or "impute" in table or not isinstance(table.get("pipeline"), list):
        return [_part(f"{name} uses", table, "impute", uses)]
    rest = _settings(table, "pipeline")
    steps = [_part(f"Step {number} of {name} is", own, "step", uses) for number, own in enumerate(table["pipeline"], 1)]
    return [f"{name} is a pipeline{f', with {rest}' if rest else ''}.", *steps]


def describe(study: Study[Any], population_sizes: list[int]) -> dict[str, list[str]]:
    """Sentences under headings."""
    data, header = study.data, study.header
    population = data["population"] if isinstance(data["population"], dict) else {"size": data["population"]}
    origin = next((_text(population[key]) for key in ("file", "dataset", "data") if key in population), None)
    size = f"The population has {listed([f'{count:,}' for count in sorted(set(population_sizes))], 'or')} units."
    if origin:
        size += f" It is read from {origin}."
    if "generator" in population:
        size += f" It is made by {_text(population['generator'])}."
    renewal = " It is drawn anew in every replicate." if population.get("redraw") is True else ""
    variables = population.get("variables", {})
    factors = []
    for name, given in header.factors.items():
        if isinstance(given, dict):
            factors += [f"{name} = {label} sets {_settings(given[label])}." for label in study.swept[name]]
        else:
            levels = study.swept.get(name) or [study.changes.get(name, given)]
            factors.append(f"${name} is {listed([_text(level) for level in levels], 'or')}.")
    mechanisms = {name: f"a {name} mechanism" for name in ("uniform", "logistic", "probit")}
    mechanisms |= {"sources": "several sources acting in turn", "subsample": "a second phase", "": "an expression"}
    response = [_response(name, table, mechanisms) for name, table in _table(data.get("response", {})).items()]
    if "response_patterns" in data:
        response.append(f"Items go missing together in patterns: {_settings(data['response_patterns'])}.")
    uses = {"full": "the sample before nonresponse", "none": "the respondents alone", "pmm": "predictive mean matching"}
    uses |= {
        "sklearn": "a scikit-learn model",
        "propensity_weighting": "propensity weighting",
        "calibration": "calibration",
        "trim": "trimming",
        "complete_cases": "the complete cases",
        "chained": "chained equations",
    }
    uses = {name: f"{name.replace('_', ' ')} imputation" for name in METHODS} | uses
    labels = {"method": list(_table(data["methods"])), "estimand": list(_table(data["estimands"]))}
    shown = Names(study.display_names(), labels).level
    sections = {
        "Population": [size + renewal, *(f"{name} = {_text(value)}" for name, value in _table(variables).items())],
        "Sample": [_part("Each replicate draws", data["sample"], "design", DESIGNS)],
        "Response": response or ["Every unit responds."],
        "Derived variables": [
            f"{name} = {_text(value)}, from the current values."
            for name, value in _table(data.get("derived", {})).items()
        ],
        "Scope": [f"{item} applies where {_text(value)}." for item, value in _table(data.get("scope", {})).items()],
        "Estimands": [
            f"{shown('estimand', name)} is {_settings(value)}." for name, value in _table(data["estimands"]).items()
        ],
        "Stated truths": [f"{name} = {_text(value)}" for name, value in _table(data.get("truth", {})).items()],
        "Power": [f"Intervals are tested against the null value {_text(data['null'])}."] if "null" in data else [],
        "Methods": [
            sentence
            for label, table in _table(data["methods"]).items()
            for sentence in _method(shown("method", label), table, uses)
        ],
        "Factors": [f"There are {len(study.scenarios):,} scenarios."] * bool(study.swept) + factors,
    }
    return {heading: sentences for heading, sentences in sections.items() if sentences}


def _table(value: Any) -> dict[str, Any]:
    """A whole table may be a factor's value."""
    return value if isinstance(value, dict) else {"each": value}
