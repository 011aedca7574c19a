"""The report's and the demo's figures."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from operator import attrgetter
from pathlib import Path
from statistics import fmean
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from . import files
from .results import Result
from .summary import Table

_MARKERS = "osD^vP*X<>ph"
_LEGEND_MARGIN = 0.4  # inches


def figure(panels: int, title: str) -> tuple[Figure, list[Axes]]:
    canvas = Figure(figsize=(4.4 * panels + 1.6, 4.2), layout="constrained")
    canvas.suptitle(title, parse_math=False)
    axes = [canvas.add_subplot(1, panels, i + 1) for i in range(panels)]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return canvas, axes


def style(index: int) -> dict[str, Any]:
    colour = matplotlib.colormaps["tab20"]((2 * index + index // 10) % 20)
    return {"color": colour, "marker": _MARKERS[index % len(_MARKERS)], "markersize": 5}


def save(canvas: Figure, path: Path) -> None:
    """With one legend, taken from the first panel."""
    legend = canvas.legend(
        *canvas.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    needed = legend.get_window_extent().height / canvas.dpi + _LEGEND_MARGIN
    canvas.set_figheight(max(canvas.get_figheight(), needed))
    with files.atomic(path) as stream:
        canvas.savefig(stream, format="png", dpi=110)


def learning_curves(panel: Axes, methods: Iterable[Sequence[Result]]) -> None:
    """One line per method, averaged over its runs."""
    for i, runs in enumerate(methods):
        counts = range(1, runs[0].config.tasks + 1)
        curve = [fmean(fmean(run.accuracy[n - 1][:n]) for run in runs) for n in counts]
        panel.plot(counts, curve, label=runs[0].config.label, **style(i))
    panel.set(xlabel="tasks learned", ylabel="mean test accuracy on those tasks (%)")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))


def overview(table: Table, path: Path) -> None:
    acc = attrgetter("acc")
    families = {
        method: [
            r
            for r in table.rows
            if r.config.method == method and not (r.config.label.partition(")")[2])
        ]
        for method in ("csqn-s", "csqn-b")
    }
    families = {method: rows for method, rows in families.items() if len(rows) > 1}
    canvas, panels = figure(3 if families else 2, table.title)
    learning_curves(panels[0], (row.runs for row in table.rows))

    for i, row in enumerate(table.rows):
        megabytes = row.mean(lambda run: run.memory["method_bytes"]) / 1e6
        look = style(i)
        look["markersize"] = 8
        panels[1].errorbar(megabytes, row.mean(acc), row.statistic(acc)[1], **look)
    panels[1].set_xscale("symlog", linthresh=1)
    panels[1].set(xlabel="memory kept between tasks (MB)", ylabel="ACC (%)")
    panels[1].set_xlim(-0.2, 2 * max(1, panels[1].get_xlim()[1]))

    ewc = [row for row in table.rows if row.config.method == "ewc"]
    for method, rows in families.items():
        ranks = [row.config.rank or 0 for row in ewc + rows]
        spread = [row.statistic(acc)[1] or 0 for row in ewc + rows]
        panels[2].errorbar(
            ranks, [r.mean(acc) for r in ewc + rows], spread, marker="o", label=method.upper()
        )
        panels[2].set(xlabel="rank M (0 is EWC)", ylabel="ACC (%)", xticks=ranks)
        panels[2].legend(frameon=False)
    save(canvas, path)
