"""What a run records about itself before it starts."""

import os
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from simstudy._version import __version__
from simstudy.runner.plan import Plan
from simstudy.store.folder import Store
from simstudy.store.manifest import Manifest, layout_entries
from simstudy.study.describe import describe
from simstudy.study.load import Study
from simstudy.study.schema import Simulation

DATA = "the population's data"
PACKAGES = ["numpy", "numba", "scipy", "pandas", "pyarrow", "formulaic", "distributed"]


def make_manifest(plan: Plan, store: Store, replicates: int) -> Manifest:
    study = plan.study
    header = study.header
    content = {
        "name": study.name,
        "title": header.title or study.name,
        "seed": header.seed,
        "replicates": replicates,
        "populations": header.populations,
        "reference_replicates": header.reference_replicates,
        "study": study.data,
        "study_folder": None if study.bundled else _relative(study.folder, store.folder),
        "set": study.changes,
        "inputs": input_digests(plan),
        "swept": study.swept,
        "levels": sorted({scenario.spec.level for scenario in study.scenarios}),
        "tables": [table.model_dump() for table in study.tables()],
        "notes": [*header.notes, *_inferred_notes(study)],
        "description": describe(study, [group.setting.population_size for group in plan.groups]),
        "names": study.display_names(),
        "nominal": [scenario.spec.level for scenario in study.scenarios],
        "benchmarks": _benchmarks(plan),
        "versions": {"simstudy": __version__} | {name: version(name) for name in PACKAGES},
        **layout_entries(plan.layouts(replicates * header.populations)),
    }
    return Manifest(content | ({"families": study.families} if study.families else {}))


def input_digests(plan: Plan) -> dict[str, Any]:
    """Of the data files and the plug-ins."""
    files = {DATA: plan.data_digests} if any(plan.frames) else {}
    if any(scenario.spec.population.data for scenario in plan.study.scenarios):
        files["<DataFrame>"] = plan.data_digests
    return files | plan.study.plugins


def _benchmarks(plan: Plan) -> list[str]:
    """The methods that meet nonresponse in no scenario."""
    procedures = [procedure for group in plan.groups for procedure in group.procedures]
    tested = {procedure.label for procedure in procedures if procedure.method.properties.meets_nonresponse}
    return sorted({procedure.label for procedure in procedures} - tested)


def _inferred_notes(study: Study[Simulation]) -> Iterator[str]:
    for name, reason in study.header.inferred.items():
        remark = " (not used, since this run sets it)" if name in study.changes else ""
        yield f"Inferred, {name}{remark}: {reason}"


def _relative(study_folder: Path, run_folder: Path) -> str:
    try:
        return os.path.relpath(study_folder.resolve(), run_folder.resolve())
    except ValueError:  # on another drive
        return str(study_folder.resolve())
