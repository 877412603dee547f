"""Many variables from one entry of [population.variables]: `x = { count = 20 }` makes x1 to x20."""

from functools import cached_property, partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from simstudy.errors import InputError
from simstudy.language.expressions import MAX_RUN, Expression, numbered
from simstudy.language.options import Factors, Options, parse_expression, parsed_by

parse_random_expression = partial(parse_expression, random=True)


def _parse_numbers(value: Any, factors: Factors) -> Any:
    entries = np.array(value, object)
    if not all(type(entry) in (int, float) and np.isfinite(entry) for entry in entries.flat):
        raise InputError(f"expected a number, or lists of numbers of one length, not {value!r}")
    return value


Numbers = Annotated[float | list[Any], parsed_by(_parse_numbers)]


class VariableBlock(Options):
    """Independent variables that `each` follow one expression, or else normal ones that may be correlated."""

    count: int = Field(ge=1, le=MAX_RUN)
    each: Annotated[Expression | None, parsed_by(parse_random_expression)] = None
    mean: Numbers = 0.0
    sd: Numbers = 1.0
    correlation: Numbers = Field(default=0.0, description="one number, or a matrix")
    structure: Literal["equal", "ar1"] = "equal"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.each and self.model_fields_set - {"count", "each"}:
            raise InputError("give either each, or the parameters of normal variables", place="each")
        for key, shape in [("mean", (self.count,)), ("sd", (self.count,)), ("correlation", (self.count, self.count))]:
            if np.shape(getattr(self, key)) not in ((), shape):
                raise InputError(f"expected one number, or {' by '.join(map(str, shape))}", place=key)
        if np.min(self.sd) < 0:
            raise InputError("must not be negative", place="sd")
        if self.structure == "ar1" and np.ndim(self.correlation):
            raise InputError("it takes one correlation, that of neighbours", place="structure")
        matrix = self._correlations
        valid = np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)
        if not valid or np.linalg.eigvalsh(matrix)[0] < 1e-10:
            raise InputError("no variables have these correlations, or one follows from the others", "", "correlation")
        return self

    @cached_property
    def _correlations(self) -> np.ndarray:
        given = np.array(self.correlation, float)
        lags = np.abs(np.subtract.outer(range(self.count), range(self.count)))
        return given if given.ndim else given ** (lags if self.structure == "ar1" else np.minimum(lags, 1))

    def names(self, stem: str) -> list[str]:
        return numbered(stem, 1, self.count)

    def normals(self, standard: np.ndarray) -> np.ndarray:
        """From independent standard normal values, (count, populations, units)."""
        if np.any(self.correlation):
            standard = np.tensordot(np.linalg.cholesky(self._correlations), standard, 1)
        return np.reshape(self.mean, (-1, 1, 1)) + np.reshape(self.sd, (-1, 1, 1)) * standard


def parse_variable(value: Any, factors: Factors) -> Expression | VariableBlock:
    return VariableBlock.parse(value, factors) if isinstance(value, dict) else parse_random_expression(value, factors)
