"""Targets for the Monte Carlo SE of measures. The rounds depend on the results alone, and not on timing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.language.options import at
from simstudy.runner.plan import Plan
from simstudy.study.measures import MEASURES

MAX_GROWTH = 10  # from one round to the next
MARGIN = 1.1


@dataclass
class Standing:
    note: str
    next_replicates: int | None = None  # None after the last round


class Precision:
    def __init__(self, targets: Mapping[str, Any], cap: int, plan: Plan) -> None:
        self.targets = targets
        self.cap = cap
        header = plan.study.header
        with at("--until-mcse"):
            for name, target in targets.items():
                if name not in MEASURES:
                    raise unknown("measure", name, MEASURES)
                if not (isinstance(target, int | float) and 0 < target < math.inf):
                    raise InputError(f"expected a positive number for {name}, not {target!r}")
            if not 2 <= header.replicates <= cap:
                raise InputError(f"the first round needs from 2 to {cap:,} replicates", "See --max-replicates.")
            if header.populations > 1:
                raise InputError(
                    "with several populations the error includes their variation, which replicates do not reduce"
                )

    def judge(self, summary: pd.DataFrame, replicates: int) -> Standing:
        worst = {name: summary["mcse"][summary["measure"] == name].max() for name in self.targets}
        for name, error in worst.items():
            if math.isnan(error):
                raise InputError(f"no cell of this study has a Monte Carlo SE for {name}", place="--until-mcse")
        excess = max(worst[name] / target for name, target in self.targets.items())
        errors = ", ".join(f"{worst[name]:.3g} for {name} (target {target:g})" for name, target in self.targets.items())
        note = f"The largest Monte Carlo SE is {errors}."
        if excess <= 1:
            return Standing(note)
        if replicates >= self.cap:
            return Standing(
                f"Warning: at the cap of {self.cap:,} replicates, the largest Monte Carlo SE is still {errors}."
            )
        wanted = replicates * min(MARGIN * excess**2, MAX_GROWTH)
        second_digit = 10 ** max(int(math.log10(wanted)) - 1, 0)
        rounded_up = math.ceil(wanted / second_digit) * second_digit
        return Standing(note, min(rounded_up, self.cap))
