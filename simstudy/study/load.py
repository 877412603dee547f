"""From a file, a bundled name or a dict to checked scenarios."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.files.text import read_text
from simstudy.language.options import at
from simstudy.plugins.loader import Loader
from simstudy.plugins.r.session import keeping_r
from simstudy.study.bundled import locate
from simstudy.study.categories import settle_categories
from simstudy.study.factors import combinations, read_factors, substitute
from simstudy.study.measures import ON_REQUEST, OPTIONAL_MEASURES, POINT_MEASURES, measures_in
from simstudy.study.names import resolve_names, with_families
from simstudy.study.schema import COUNTS, Analysis, Header, Published, Simulation, TableSpec, default_tables
from simstudy.study.totals import TotalsReader
from simstudy.variance.procedure import Procedure

Source = str | Path | Mapping[str, Any]
Spec = TypeVar("Spec", bound=Analysis)


@dataclass
class Scenario(Generic[Spec]):
    labels: dict[str, Any]
    spec: Spec
    procedures: list[Procedure]
    families: dict[str, str] = field(default_factory=dict)  # for each level of a `by`, the label that it comes from


@dataclass
class Study(Generic[Spec]):
    name: str
    place: str  # how errors name the study
    folder: Path
    data: dict[str, Any]
    changes: dict[str, Any]
    header: Header
    swept: dict[str, list[Any]]
    scenarios: list[Scenario[Spec]]
    bundled: bool = False
    plugins: dict[str, str] = field(default_factory=dict)  # digests, by name

    @contextmanager
    def blame(self, labels: dict[str, Any]) -> Iterator[None]:
        """Name the file, and the scenario where there are several, in an error."""
        try:
            yield
        except InputError as error:
            hint = error.hint
            if labels:
                hint += f" (In the scenario {', '.join(f'{k} = {v}' for k, v in labels.items())}.)"
            raise InputError(error.problem, hint.strip(), error.place).within(self.place) from None

    @property
    def has_variances(self) -> bool:
        return any(procedure.variances for scenario in self.scenarios for procedure in scenario.procedures)

    @property
    def drawing_factors(self) -> set[str]:
        """Those that set the seed or a count of draws."""
        given = (self.data.get(key) for key in COUNTS)
        return {value[1:] for value in given if isinstance(value, str)}

    def display_names(self) -> dict[str, dict[str, Any]]:
        procedures = [procedure for scenario in self.scenarios for procedure in scenario.procedures]
        labels = {
            "method": (procedure.label for procedure in procedures),
            "estimand": (name for procedure in procedures for name in procedure.estimands),
            "variance_estimator": (label for procedure in procedures for label in procedure.variances),
        }
        levels = {
            name: self.swept.get(name) or [self.changes.get(name, given)] for name, given in self.header.factors.items()
        }
        levels |= {name: list(dict.fromkeys(own)) for name, own in labels.items()} if self.header.names else {}
        unsettled = any(estimand.by for procedure in procedures for estimand in procedure.estimands.values())
        names = with_families(self.header.names, self.families)
        return resolve_names(names, levels, partial=bool(self.changes) or unsettled)

    @property
    def families(self) -> dict[str, str]:
        return {label: family for scenario in self.scenarios for label, family in scenario.families.items()}

    def tables(self) -> list[TableSpec]:
        own = list(self.header.tables.values())
        return own or default_tables(
            self.swept, len(self.scenarios[0].spec.estimands), self.has_variances, ["rb", "rrmse", "re"]
        )


def plain(value: Any) -> Any:
    """NumPy values, paths, tuples and ranges as the types that a study file would give."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Path):
        return str(value)
    return [plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def read_toml(path: Path) -> dict[str, Any]:
    try:
        # Accents are composed, as they are in a data file's names and labels.
        return tomllib.loads(unicodedata.normalize("NFC", read_text(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}", place=str(path)) from None


def read_published(source: Source) -> Published:
    """A study's [published] table alone, which says how to load the rest for a check."""
    if isinstance(source, Mapping):
        place = "study"
        data = source
    else:
        place = str(source)
        _, path = locate(place)
        data = read_toml(path)
    if "published" not in data:
        return Published()
    try:
        header = Header.parse({"published": plain(data["published"])}, {})
    except InputError as error:
        raise error.within(place) from None
    return header.published or Published()


@keeping_r()
def load_study(
    source: Source,
    kind: type[Spec],
    changes: Mapping[str, Any] | None = None,
    folder: Path | None = None,
    patch: Mapping[str, Any] | None = None,
    **overrides: int | None,
) -> Study[Spec]:
    """Check everything that needs no data. `folder` is that of a dict's files.

    `overrides` replace top-level keys, and `patch` those at any depth.
    """
    if isinstance(source, Mapping):
        name, place, folder, data = "study", "study", folder or Path.cwd(), dict(source)
    else:
        name, path = locate(source)
        place, folder, data = str(source), path.parent, read_toml(path)
    data = _patched(data, patch or {}) | {key: value for key, value in overrides.items() if value is not None}
    study = Study[Spec](name, place, folder, data, dict(changes or {}), Header(), {}, [])
    study.bundled = not isinstance(source, Mapping) and name == str(source) != str(path)
    with study.blame({}):
        known = [*Header.model_fields, *Simulation.model_fields]
        for key in data:
            if key not in known:
                raise unknown("key", key, known, key)
        shared = {key: data[key] for key in data if key in Header.model_fields}
        factors = read_factors(Header.parse({"factors": data.get("factors", {})}, {}).factors, study.changes)
        constants = {k: v for factor in factors.values() if not factor.swept for k, v in factor.values[0].items()}
        counts = {key: shared[key] for key in COUNTS if key in shared}
        study.header = Header.parse(shared | substitute(counts, constants), {})
        study.swept = {name: factor.labels for name, factor in factors.items() if factor.swept}
        loader, with_totals = Loader(folder, study.header.files), TotalsReader(folder)
    body = {key: data[key] for key in data if key in kind.model_fields}
    for labels, values in combinations(factors):
        with study.blame(labels if study.scenarios else {}):
            spec = kind.parse(with_totals(loader(kind.own_keys(substitute(body, values)))), values)
            if isinstance(spec, Simulation) and spec.reference not in (None, *spec.methods):
                raise unknown("method", str(spec.reference), spec.methods, "reference")
        settle_categories(spec)
        procedures = [
            Procedure(label, method.for_estimands(spec.estimands.values()), variances, spec.estimands, spec.level)
            for label, (method, variances) in spec.methods.items()
        ]
        study.scenarios.append(Scenario(labels, spec, procedures))
    study.plugins = loader.digests() | with_totals.digests
    with study.blame({}):
        _check_tables(study)
        study.display_names()
        for name in study.changes:
            if not any(re.search(rf"\${key}\b", repr(data)) for key in factors[name].values[0]):
                raise InputError(f'nothing in the study uses "${name}", so setting it has no effect', place="--set")
    return study


def _patched(table: dict[str, Any], patch: Mapping[str, Any]) -> dict[str, Any]:
    both = [key for key in patch if isinstance(patch[key], dict) and isinstance(table.get(key), dict)]
    return {**table, **patch} | {key: _patched(table[key], patch[key]) for key in both}


def _check_tables(study: Study[Any]) -> None:
    for name, table in study.header.tables.items():
        with at(f"tables.{name}"):
            table.check(study.header.factors)
            if not study.has_variances and set(measures_in(table.measures)) - set(POINT_MEASURES):
                raise InputError("no method has a variance estimator to give these measures", place="measures")
            procedures = (procedure for scenario in study.scenarios for procedure in scenario.procedures)
            given = {name for procedure in procedures for output in procedure.outputs() for name in output.measures}
            for measure in measures_in(table.measures):
                if measure in OPTIONAL_MEASURES and measure not in {*given, *ON_REQUEST}:
                    raise InputError(f'no cell has "{measure}"', f"It is for {OPTIONAL_MEASURES[measure]}.", "measures")
