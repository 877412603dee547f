"""What all plots share: a colour-blind-safe palette, panels, labels and saving."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.errors import InputError, unknown
from simstudy.study.names import Names

# Okabe and Ito (2008), without the yellow, which is faint on white. Markers and dashes serve in grey.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
MARKERS, GREY = "osD^vPX<>p*h", "#777777"
DASHES: list[Any] = [
    "-",
    (0, (4, 1.5)),
    (0, (1, 1.2)),
    (0, (5, 1.2, 1, 1.2)),
    (0, (9, 2)),
    (0, (4, 1.2, 1, 1.2, 1, 1.2)),
]
WIDTH, FONT_SIZE = 8.0, 9.0
PER_INCH = {"": 1.0, "in": 1.0, "cm": 2.54, "mm": 25.4}
SETTINGS: Any = {
    "text.parse_math": False,  # A $ in a user's label stays a $.
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.titlesize": "medium",
    "legend.handlelength": 3.2,
    "pdf.fonttype": 42,  # Journals refuse the default, Type 3.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e5e5e5",
    "legend.frameon": False,
}


class Plot(Figure):
    """A figure that needs no pyplot to be saved, or to show in a notebook."""

    settings: Any = SETTINGS

    def draw(self, renderer: Any) -> None:
        with matplotlib.rc_context(self.settings):  # Ticks are made while drawing.
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(content := BytesIO(), format="png", dpi=130)
        return content.getvalue()


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise unknown("kind of file", path.suffix, [".png", ".svg", ".pdf"], str(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(SETTINGS):
        figure.savefig(path, dpi=150)


def look(number: int) -> dict[str, Any]:
    """Every other marker is hollow."""
    colour = COLOURS[number % len(COLOURS)]
    face = "white" if number % 2 else colour
    return {"color": colour, "marker": MARKERS[number % len(MARKERS)], "markersize": 4, "markerfacecolor": face}


def dashes(number: int) -> Any:
    return DASHES[number % len(DASHES)]


def draw_guides(axes: Axes, values: list[float], vertical: bool = False) -> None:
    for value in values:
        (axes.axvline if vertical else axes.axhline)(value, color=GREY, linewidth=0.8, zorder=1)


def shown(count: int, total: int, noun: str) -> str:
    return f" (first {count} of {total} {noun})" if count < total else ""


def parse_size(text: str) -> tuple[float, float]:
    found = re.fullmatch(r"(\d*\.?\d+) *[x×,] *(\d*\.?\d+) *(in|cm|mm|)", text.strip().lower())
    if not found:
        raise InputError(f'expected a size such as 6.5x4 or 17x10cm, not "{text}"', place="--size")
    return float(found[1]) / PER_INCH[found[3]], float(found[2]) / PER_INCH[found[3]]


@dataclass
class Canvas:
    """What the user says of a figure's look, and what its title adds to the plot's own."""

    size: tuple[float, float] | None = None  # inches
    title: str | None = None
    font_size: float | None = None
    subject: str = ""
    partial: bool = False

    def __post_init__(self) -> None:
        if self.size is not None and not (len(self.size) == 2 and all(1 <= side <= 60 for side in self.size)):
            raise InputError("the width and the height must be from 1 to 60 inches", place="size")
        if self.font_size is not None and not 3 <= self.font_size <= 48:
            raise InputError(f"must be from 3 to 48 points, not {self.font_size:g}", place="font size")

    @property
    def width(self) -> float:
        return self.size[0] if self.size else WIDTH

    @property
    def points(self) -> float:
        return self.font_size or FONT_SIZE

    def characters(self, share: float) -> float:
        """How many fit in this share of the width."""
        return 120 * share * self.width / self.points

    def wrapped(self, text: str, share: float) -> str:
        width = max(int(self.characters(share)), 8)
        return textwrap.fill(text, width, break_on_hyphens=False, break_long_words=False)

    def describe(self, names: Names, levels: Mapping[str, Any], share: float) -> str:
        """On one line if that fits, or else a factor a line."""
        whole = names.scenario(levels)
        if len(whole) <= self.characters(0.85 * share):
            return whole
        return "\n".join(self.wrapped(names.scenario({name: level}), 0.85 * share) for name, level in levels.items())

    @contextmanager
    def panels(
        self, title: str, count: int, height: float, across: int = 3, exact: bool = False, **shared: Any
    ) -> Iterator[tuple[Plot, list[Axes]]]:
        """`height` is that of a row of panels, in inches. Unless `exact`, `across` is the most in a row."""
        across = across if exact else 2 if count == 4 and across == 3 else min(count, across)
        down = -(-count // across)
        settings = SETTINGS | {"font.size": self.points}
        lines = [title, self.subject] if self.title is None else [self.title]
        lines[0] = f"{'PARTIAL. ' * self.partial}{lines[0]}"
        with matplotlib.rc_context(settings):
            size = self.size or (WIDTH, (height * down + 1.1) * max(self.points / FONT_SIZE, 1))
            figure = Plot(figsize=size, layout="constrained")
            figure.settings = settings
            if any(lines):
                figure.suptitle(
                    "\n".join(self.wrapped(line, 0.89) for line in lines if line), fontsize=1.1 * self.points
                )
            axes = figure.subplots(down, across, squeeze=False, **shared).ravel().tolist()
            for position, spare in enumerate(axes[count:], count):
                spare.remove()
                axes[position - across].tick_params(labelbottom=True)
            yield figure, axes[:count]

    def legend(self, figure: Figure, labels: Sequence[str], looks: Sequence[dict[str, Any]]) -> None:
        columns = max(1, min(len(labels), int(self.characters(1) / (max(map(len, labels)) + 11))))
        figure.legend([Line2D([], [], **own) for own in looks], labels, loc="outside lower center", ncols=columns)


def label_axes(axes: Sequence[Axes], x: str, y: str = "") -> None:
    """On the lowest panel of each column, and the first of each row."""
    lowest = {own.get_subplotspec().colspan.start: own for own in axes}  # type: ignore[union-attr]
    for own in axes:
        own.set_xlabel(x if own in lowest.values() else "")
        own.set_ylabel(y if own.get_subplotspec().is_first_col() else "")  # type: ignore[union-attr]
