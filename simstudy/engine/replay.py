"""One replicate of a stored run, computed again in this process."""

import logging
import pdb
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from simstudy.engine.plan import Plan
from simstudy.engine.real_sample import result_rows
from simstudy.engine.store import Manifest, Store
from simstudy.engine.world import World
from simstudy.errors import InputError
from simstudy.methods.procedure import Procedure
from simstudy.study.bundled import locate
from simstudy.study.factors import choose_levels
from simstudy.study.load import Source, load_study
from simstudy.study.schema import Simulation
from simstudy.survey.plugins import frames, with_weights
from simstudy.survey.sample import Sample


def _plan(store: Store, manifest: Manifest, study: Source | None) -> Plan:
    if not manifest["study"]:
        raise InputError("these estimates were made elsewhere, so they cannot be replayed", place=str(store.folder))
    if study is None and any(name.startswith("<") for name in manifest["inputs"]):
        raise InputError("this run's plug-ins were Python functions", "Replay it from Python, and pass it as study=.")
    where = manifest["study_folder"]
    folder = locate(manifest["name"])[1].parent if where is None else store.folder / where
    source, seed = manifest["study"] if study is None else study, manifest["seed"]
    plan = Plan(load_study(source, Simulation, manifest["set"], folder, seed=seed))
    now, then = (
        [(x.source, x.procedures) for x in own] for own in ([g.layout(1) for g in plan.groups], manifest.layouts)
    )
    if now != then:
        hint = "A data file, a plug-in or simstudy has changed. Run the study again, or restore them."
        raise InputError("this is no longer the study that was run", hint, str(store.folder))
    return plan


def _debug(procedure: Procedure, sample: Sample) -> None:
    """At the line where a plug-in raised; otherwise at the start of the method."""
    if error := sample.reasons.last_error:
        pdb.post_mortem(error.__traceback__)
    else:
        pdb.runcall(procedure.run, sample)


def replay(
    store: Store,
    replicate: int,
    population: int,
    where: Mapping[str, Any],
    study: Source | None,
    debug: bool,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Its rows and its samples, for the scenarios and methods in `where`. Only its own block is drawn."""
    if replicate < 1 or population < 1:
        raise InputError("replicates and populations are numbered from 1")
    manifest = store.manifest()
    if replicate > manifest["replicates"] or population > manifest["populations"]:
        logging.getLogger("simstudy").warning("The stored run is shorter. This is what a longer one would hold.")
    plan, rows, samples = _plan(store, manifest, study), [], []
    methods = [procedure.label for procedure in plan.study.scenarios[0].procedures]
    chosen = choose_levels(manifest["swept"] | {"method": methods}, where)
    for group in plan.groups:
        scenarios = [own for own in group.scenarios if all(own.levels[k] in chosen[k] for k in own.levels)]
        if not scenarios:
            continue
        block, r = divmod(replicate - 1, group.setting.block_size)
        with plan.study.blame(scenarios[0].levels):
            world = World(group.setting, plan.frames[group.setting.digest], population).of_block(block, [])
            world.check(group.procedures)
        sample = world.sample(block, r + 1)
        sample.wanted = np.arange(r + 1) == r
        columns = with_weights(sample.all_columns(), sample.weights)
        samples.append((scenarios[0].levels, next(frames(columns, 1 * (sample.weights != 0), sample.wanted))[2]))
        for number, levels, *_ in scenarios:
            for procedure in plan.study.scenarios[number].procedures:
                if procedure.label in chosen["method"]:
                    sample.reasons.last_error = None
                    truths = {name: world.truth_for(own, sample)[r] for name, own in procedure.estimands.items()}
                    labels = levels | {"population": population, "replicate": replicate}
                    own = list(result_rows(procedure, sample, r, labels, truths))
                    rows += [(number, row) for row in own]
                    if debug and (any(row["error"] for row in own) or "method" in where):
                        _debug(procedure, sample)
                        debug = False
    # Where the scenarios do not share one sample, the factors that tell the samples apart are added.
    apart = [name for name in manifest["swept"] if len({levels[name] for levels, _ in samples}) > 1]
    stacked = [frame.assign(**{f"${name}": levels[name] for name in apart}) for levels, frame in samples]
    return pd.DataFrame([row for _, row in sorted(rows, key=lambda pair: pair[0])]), pd.concat(
        stacked, ignore_index=True
    )
