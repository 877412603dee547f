"""The bootstrap that imputes again."""

from typing import Literal

from numpy.random import Generator

from simstudy.survey.stages import Draw
from simstudy.survey.whole_units import Copies, drawn_with_replacement
from simstudy.variance.resampling.copying import ByWholeUnits


class ShaoSitter(ByWholeUnits):
    """Shao and Sitter's (1996) bootstrap: units are drawn with replacement, and every sample is imputed anew.

    It takes n − 1 first-stage units from each stratum, and has no finite-population correction.
    """

    kind = "shao_sitter"

    interval: Literal["normal", "t", "percentile"] = "normal"  # type: ignore[assignment]

    def design(self, draw: Draw) -> Draw:
        return draw.with_replacement()

    def copies(self, draw: Draw, count: int, rng: Generator) -> Copies:
        return drawn_with_replacement(draw, count, rng)
