"""One replicate of a stored run, computed again in this process."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

from simstudy._version import __version__
from simstudy.engine.layout import Layout
from simstudy.engine.replay import Replay
from simstudy.errors import InputError
from simstudy.plugins.r.session import keeping_r
from simstudy.runner.manifest import DATA, make_manifest
from simstudy.runner.plan import Plan
from simstudy.store.folder import Store
from simstudy.store.manifest import Manifest, changes
from simstudy.study.bundled import locate
from simstudy.study.factors import choose_levels
from simstudy.study.load import Source, load_study
from simstudy.study.schema import Header, Simulation

log = logging.getLogger("simstudy")


@keeping_r()
def replay_stored(
    store: Store, replicate: int, population: int, where: Mapping[str, Any], study: Source | None, debug: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Its rows and its samples, for the scenarios, methods and estimands in `where`."""
    if replicate < 1 or population < 1:
        raise InputError("replicates and populations are numbered from 1")
    manifest = store.manifest()
    if replicate > manifest["replicates"] or population > manifest["populations"]:
        log.warning("The stored run is shorter. This is what a longer one would hold.")
    plan = _plan_again(store, manifest, study)
    methods = [procedure.label for procedure in plan.study.scenarios[0].procedures]
    estimands = list(dict.fromkeys(name for scenario in plan.study.scenarios for name in scenario.spec.estimands))
    levels = {"method": methods, "estimand": estimands}
    chosen = choose_levels(manifest["swept"] | levels, where, families=plan.study.families)
    rows: dict[int, list[dict[str, Any]]] = defaultdict(list)  # by scenario
    samples = []
    for group in plan.groups:
        scenarios = [scenario for scenario in group.scenarios if scenario.within(chosen)]
        if not scenarios:
            continue
        with plan.study.blame(scenarios[0].levels):
            replay = Replay(group, plan.frame(group), population, replicate)
        procedures = plan.study.scenarios[scenarios[0].number].procedures
        samples.append(
            (scenarios[0].levels, replay.sample([one for one in procedures if one.label in chosen["method"]]))
        )
        for scenario in scenarios:
            labels = scenario.levels | {"population": population, "replicate": replicate}
            for procedure in plan.study.scenarios[scenario.number].procedures:
                if procedure.label not in chosen["method"]:
                    continue
                computed = [row for row in replay.rows(procedure) if row["estimand"] in chosen["estimand"]]
                rows[scenario.number] += [labels | row for row in computed]
                if debug and (any(row["error"] for row in computed) or "method" in where):
                    replay.debug(procedure)
                    debug = False
    return pd.DataFrame([row for number in sorted(rows) for row in rows[number]]), _stack(samples)


def _stack(samples: list[tuple[dict[str, Any], pd.DataFrame]]) -> pd.DataFrame:
    """Where the scenarios do not share one sample, the factors that tell the samples apart are added."""
    factors = samples[0][0]
    apart = [name for name in factors if len({levels[name] for levels, _ in samples}) > 1]
    labelled = [frame.assign(**{f"${name}": levels[name] for name in apart}) for levels, frame in samples]
    return pd.concat(labelled, ignore_index=True)


def _plan_again(store: Store, manifest: Manifest, study: Source | None) -> Plan:
    if not manifest["study"]:
        raise InputError("these estimates were made elsewhere, so they cannot be replayed", place=str(store.folder))
    if study is None and any(name.startswith("<") for name in manifest["inputs"]):
        raise InputError(
            "this run's plug-ins or population were Python objects", "Replay it from Python, and pass it as study=."
        )
    if manifest["study_folder"] is None:
        _, bundled_file = locate(manifest["name"])
        folder = bundled_file.parent
    else:
        folder = store.folder / manifest["study_folder"]
    source = manifest["study"] if study is None else study
    version = manifest["versions"]["simstudy"]
    if version != __version__:
        log.warning("This run was stored by simstudy %s. A number that has been corrected since will differ.", version)
    plan = Plan(load_study(source, Simulation, manifest["set"], folder, seed=manifest["seed"]), every_column=True)
    if not _is_as_it_ran(plan, store, manifest):
        hint = "The study, a data file or a plug-in has changed. Run the study again, or restore them."
        raise InputError("this is no longer the study that was run", hint, str(store.folder))
    return plan


def _is_as_it_ran(plan: Plan, store: Store, manifest: Manifest) -> bool:
    def digests(layouts: list[Layout]) -> list[tuple[str, list[str]]]:
        return [(layout.source, layout.procedures) for layout in layouts]

    if manifest["versions"]["simstudy"] == __version__:
        return digests(plan.layouts()) == digests(manifest.layouts)
    # The digests hold the version, so for another version's run the settings themselves are compared.
    again = make_manifest(plan, store, manifest["replicates"])
    if manifest["inputs"].get(DATA) == sorted(plan.frames):  # 0.2.0 took the digest of all the file's columns.
        again["inputs"][DATA] = manifest["inputs"][DATA]
    changed = changes(manifest, again)
    without_effect = [*(Header.model_fields.keys() - {"factors"}), "the version of simstudy"]
    return all(place.partition(".")[0] in without_effect for place in changed)
