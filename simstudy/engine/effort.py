"""A guess at the time that a group's replicates take, before any has been measured. It is good to a factor of five."""

from simstudy.engine.group import Group
from simstudy.engine.setting import Setting
from simstudy.variance.estimators.jackknife import Jackknife
from simstudy.variance.procedure import Procedure
from simstudy.variance.resampling.base import Resampling

SECONDS_A_UNIT = 2e-8  # in one regression
SLOW_FITS = 40
CLOSED_FORM_FITS = 4


def guessed_seconds(group: Group, reference: bool = False) -> float:
    """Of one replicate. A `reference` replicate has no variances."""
    size = group.setting.sample_size
    return SECONDS_A_UNIT * max(size, 100) * sum(_fits(one, group.setting, reference) for one in group.procedures)


def jackknife_sets(jackknife: Jackknife, setting: Setting) -> int:
    units = setting.design.first_stage_size(setting.population_size)
    return min(jackknife.groups or units, units)


def _fits(procedure: Procedure, setting: Setting, reference: bool) -> float:
    properties = procedure.method.properties
    once = properties.passes * (SLOW_FITS if properties.slow or properties.python else 1)
    fits = once * properties.completions
    for estimator in [] if reference else procedure.chosen_estimators():
        if isinstance(estimator, Jackknife):
            fits += once * jackknife_sets(estimator, setting)
        elif isinstance(estimator, Resampling):
            fits += once * estimator.sets
        else:
            fits += CLOSED_FORM_FITS * properties.completions
    return fits
