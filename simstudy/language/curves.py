"""R's poly(), ns() and bs(): several columns from one variable."""

import ast
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from simstudy.errors import InputError

Columns = Callable[[np.ndarray], np.ndarray]  # from flat values to (columns, values)
# The parameters after the variable, in R's order.
CURVES = {"poly": ["degree", "raw"], "ns": ["df", "knots"], "bs": ["df", "knots", "degree"]}
MAX_COLUMNS = 100


@dataclass(frozen=True)
class Curve:
    function: str
    degree: int = 3
    raw: bool = False
    df: int | None = None
    knots: tuple[float, ...] = ()

    @classmethod
    def parse(cls, function: str, call: ast.Call) -> "Curve":
        names = CURVES[function]
        usage = InputError(f"expected {function}(x, {', '.join(f'{name}=' for name in names)}) with constants")
        nodes = dict(zip(names, call.args[1:], strict=False)) | {str(k.arg): k.value for k in call.keywords}
        if not 1 <= len(call.args) <= len(names) + 1 or nodes.keys() - names:
            raise usage
        try:
            given = {name: _constant(node) for name, node in nodes.items()}
            given["knots"] = tuple(sorted(np.atleast_1d(given.get("knots", [])).astype(float).tolist()))
        except ValueError:
            raise usage from None
        curve = cls(function, **{"degree": 1 if function == "poly" else 3} | given)
        if curve.df is not None and curve.knots:
            raise InputError(f"{function}() takes df or knots, and not both")
        for name, least in [("degree", 1), ("df", curve.degree if function == "bs" else 1)]:
            if name in given and (type(given[name]) is not int or not least <= given[name] <= MAX_COLUMNS):
                raise InputError(f"{name} of {function}() must be a whole number from {least} to {MAX_COLUMNS}")
        return curve

    def settings(self) -> dict[str, Any]:
        return asdict(self)

    def fixed_on(self, x: np.ndarray) -> Columns:
        """The scaling and the knots are those of these values."""
        if self.function == "poly":
            return self._polynomials(x)
        low, high = x.min(), x.max()
        without_knots = 1 if self.function == "ns" else self.degree
        inner = self.knots or np.quantile(x, np.linspace(0, 1, (self.df or without_knots) - without_knots + 2)[1:-1])
        if not all(low < knot < high for knot in inner) or low == high:
            raise InputError(f"a knot of {self.function}() is not between the least and the greatest value")
        from scipy.interpolate import BSpline

        knots = np.r_[[low] * (self.degree + 1), inner, [high] * (self.degree + 1)]
        splines = BSpline(knots, np.eye(len(knots) - self.degree - 1)[:, 1:], self.degree)
        if self.function == "bs":
            return lambda values: splines(values).T
        # Natural splines have no curvature at the two ends, and are linear beyond them.
        straight_at_ends = np.linalg.qr(splines([low, high], nu=2).T, mode="complete")[0][:, 2:]
        natural = BSpline(knots, splines.c @ straight_at_ends, self.degree)

        def columns(values: np.ndarray) -> np.ndarray:
            inside = np.clip(values, low, high)
            return natural(inside).T + (values - inside) * natural(inside, nu=1).T

        return columns

    def _polynomials(self, x: np.ndarray) -> Columns:
        """Orthonormal ones, by Forsythe's (1957) recurrence."""
        if self.raw:
            return lambda values: values ** np.arange(1, self.degree + 1)[:, None]
        if len(np.unique(x)) <= self.degree:
            raise InputError("the degree of poly() must be less than the number of distinct values")
        centres: list[float] = []
        squares = [1.0, float(len(x))]

        def step(values: np.ndarray, made: list[np.ndarray]) -> np.ndarray:
            k = len(made) - 2
            return (values - centres[k]) * made[-1] - squares[k + 1] / squares[k] * made[-2]

        on_x = [np.zeros(len(x)), np.ones(len(x))]
        for _ in range(self.degree):
            centres.append((x * on_x[-1] ** 2).sum() / squares[-1])
            on_x.append(step(x, on_x))
            squares.append((on_x[-1] ** 2).sum())

        def columns(values: np.ndarray) -> np.ndarray:
            made = [np.zeros(len(values)), np.ones(len(values))]
            for _ in range(self.degree):
                made.append(step(values, made))
            return np.array(made[2:]) / np.sqrt(squares[2:])[:, None]

        return columns


def _constant(node: ast.expr) -> Any:
    """With R's spellings TRUE, FALSE and c(...)."""
    match node:
        case ast.Name("TRUE" | "FALSE" as word):
            return word == "TRUE"
        case ast.Call(ast.Name("c"), elements):
            return [ast.literal_eval(element) for element in elements]
    return ast.literal_eval(node)
