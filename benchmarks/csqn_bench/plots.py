"""What all figures share: the canvas, the colours and the legend.

matplotlib is imported only when something is drawn, so all else works without it.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any, TypeVar

from . import files

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Run = TypeVar("Run")

MOST_SERIES = 6
"""A comparison's figure shows so many methods, and its table has the rest."""
DEFAULT_COLOUR = "crimson"
"""The colour of our default."""

_MARKERS = "osD^vP*X<>ph"
_LEGEND_MARGIN = 0.4  # inches


def available() -> bool:
    """Returns whether matplotlib is installed, which everything else in this module needs."""
    return importlib.util.find_spec("matplotlib") is not None


def figure(panels: int, title: str) -> tuple[Figure, list[Axes]]:
    """Returns a new figure, and its panels from left to right."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(4.4 * panels + 1.6, 4.2), layout="constrained")
    canvas.suptitle(title, parse_math=False)
    axes = [canvas.add_subplot(1, panels, i + 1) for i in range(panels)]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return canvas, axes


def style(index: int) -> dict[str, Any]:
    """Returns the colour and marker of the series with this index, as arguments of `plot`."""
    import matplotlib

    # tab20 alternates dark and light shades. The ten dark ones are used first.
    colour = matplotlib.colormaps["tab20"]((2 * index + index // 10) % 20)
    return {"color": colour, "marker": _MARKERS[index % len(_MARKERS)], "markersize": 5}


def save(canvas: Figure, path: Path) -> None:
    """Writes a figure as a PNG file, with one legend that is taken from the first panel."""
    handles, labels = canvas.axes[0].get_legend_handles_labels()
    legend = canvas.legend(handles, labels, loc="outside right center", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    legend_height = legend.get_window_extent().height / canvas.dpi + _LEGEND_MARGIN
    canvas.set_figheight(max(canvas.get_figheight(), legend_height))
    with files.atomic(path) as stream:
        canvas.savefig(stream, format="png", dpi=110)


def means_and_ranges(
    points: Sequence[Sequence[Run]], reading: Callable[[Run], float]
) -> tuple[list[float], list[list[float]]]:
    """Returns each point's mean over its seeds, and how far its seeds lie below and above that."""
    means, below, above = [], [], []
    for runs in points:
        values = [reading(run) for run in runs]
        means.append(fmean(values))
        below.append(max(means[-1] - min(values), 0))
        above.append(max(max(values) - means[-1], 0))
    return means, [below, above]
