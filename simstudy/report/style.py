"""What all plots share: a colour-blind-safe palette, panels, labels and saving."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.errors import unknown

# Okabe and Ito (2008), without the yellow, which is faint on white. Markers tell series apart as well.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
MARKERS, DASHES, GREY = "osD^vPX<>p*h", ["-", "--", ":", "-."], "#777777"
WIDTH = 8.0
SETTINGS: Any = {
    "text.parse_math": False,  # A $ in a user's label stays a $.
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e5e5e5",
    "legend.frameon": False,
}


class Plot(Figure):
    """A figure that needs no pyplot to be saved, or to show in a notebook."""

    def draw(self, renderer: Any) -> None:
        with matplotlib.rc_context(SETTINGS):  # Ticks are made while drawing.
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(content := BytesIO(), format="png", dpi=130)
        return content.getvalue()


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise unknown("kind of file", path.suffix, [".png", ".svg", ".pdf"], str(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)


def look(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)], "markersize": 4}


def dashes(number: int) -> str:
    return DASHES[number // len(COLOURS) % len(DASHES)]


def describe(levels: Mapping[str, Any], width: int) -> str:
    """Broken into lines between the factors."""
    text = ", ".join(f"{name}\u00a0=\u00a0{level}" for name, level in levels.items())
    return textwrap.fill(text, width, break_on_hyphens=False).replace("\u00a0", " ")


def shown(count: int, total: int, noun: str) -> str:
    return f" (first {count} of {total} {noun})" if count < total else ""


@contextmanager
def panels(title: str, count: int, height: float, across: int = 3, **shared: Any) -> Iterator[tuple[Plot, list[Axes]]]:
    """`height` is that of a row of panels, in inches."""
    across = 2 if count == 4 and across == 3 else min(count, across)
    down = -(-count // across)
    with matplotlib.rc_context(SETTINGS):
        figure = Plot(figsize=(WIDTH, height * down + 1.1), layout="constrained")
        figure.suptitle(textwrap.fill(title, 95), fontsize=10)
        axes = figure.subplots(down, across, squeeze=False, **shared).ravel().tolist()
        for position, spare in enumerate(axes[count:], count):
            spare.remove()
            axes[position - across].tick_params(labelbottom=True)
        yield figure, axes[:count]


def legend(figure: Figure, labels: Sequence[str], looks: Sequence[dict[str, Any]]) -> None:
    columns = max(1, min(len(labels), 95 // (max(map(len, labels)) + 9)))
    figure.legend([Line2D([], [], **own) for own in looks], labels, loc="outside lower center", ncols=columns)


def label_axes(axes: Sequence[Axes], x: str, y: str = "") -> None:
    """On the lowest panel of each column, and the first of each row."""
    lowest = {own.get_subplotspec().colspan.start: own for own in axes}  # type: ignore[union-attr]
    for own in axes:
        own.set_xlabel(x if own in lowest.values() else "")
        own.set_ylabel(y if own.get_subplotspec().is_first_col() else "")  # type: ignore[union-attr]
