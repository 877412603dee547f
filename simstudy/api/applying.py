"""Reading a real sample for a study, and the command that applies one."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.errors import InputError
from simstudy.files.column import DataTable
from simstudy.files.completed import SampleFile, write_completed
from simstudy.files.given_frame import GivenFrame
from simstudy.files.meaning import interpret
from simstudy.files.reading import Reading, Roles
from simstudy.files.tables import read_table
from simstudy.files.writing import format_of
from simstudy.language.options import at
from simstudy.plugins.r.session import keeping_r
from simstudy.real.account import account
from simstudy.real.completion import additions
from simstudy.real.declared_design import DesignColumns
from simstudy.real.sample import RealSample, roles_in_sample
from simstudy.report.remarks import remark_notes
from simstudy.study.load import Study, load_study
from simstudy.study.schema import Application

log = logging.getLogger("simstudy")


def read_data(data: pd.DataFrame | Path, reading: Reading, roles: Roles) -> DataTable:
    if isinstance(data, Path):
        return read_table(data, reading, roles)
    return interpret(GivenFrame(data).stored(roles), reading, roles)


def read_sample(
    study: Study[Application], data: pd.DataFrame | Path, reading: Reading, design: DesignColumns
) -> RealSample:
    """The markers that are given take the place of the study's."""
    reading = replace(reading, missing=study.scenarios[0].spec.population.missing | reading.missing)
    table = read_data(data, reading, roles_in_sample(study, design))
    try:
        return RealSample(study, table, design, reading)
    except InputError:
        # They may well be the cause.
        for note in table.notes:
            log.warning(note)
        raise


@keeping_r()
def apply_to_file(
    study: str, changes: Mapping[str, Any], data: Path, reading: Reading, design: DesignColumns, completed: Path | None
) -> pd.DataFrame:
    """The command's work, whose errors name its flags."""
    loaded = load_study(study, Application, changes)
    if completed:
        with at("--completed"):
            format_of(completed)
            if completed.exists() and any(completed.samefile(path) for path in (data, Path(study)) if path.exists()):
                raise InputError("this would write over an input file")
    sample = read_sample(loaded, data, reading, design)
    estimates = sample.estimates()
    for line in account(sample):
        log.info(line)
    for note in [*sample.warnings, *remark_notes(sample.remarks(), with_cells=True)]:
        log.warning(note)
    if completed:
        for note in write_completed(SampleFile(data, sample.reading, sample.table), additions(sample), completed):
            log.warning(note)
    return estimates
