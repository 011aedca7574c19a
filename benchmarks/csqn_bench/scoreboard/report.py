"""A scoreboard's table, and its plot of what was kept against what was learned."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from .. import plots, tables
from .methods import NAMES
from .scenario import Score

Row = dict[str, Any]
"""One run, as scoreboard.json has it."""

_OURS = ("curvature", "protect")


def table(rows: Sequence[Row]) -> str:
    """A line per setting. A score is the mean over the seeds, with the 95% interval over the test
    items, and then the seeds' range. Costs compare only under the same conditions, so a line has
    those of its latest run's conditions, which a number names."""
    lines, conditions = [], list(dict.fromkeys(map(_conditions, rows)))
    for (method, setting), runs in by_setting(rows).items():
        cells: dict[str, tables.Cell] = {"method": NAMES.get(method, method)}
        cells |= {"setting": setting, "seeds": len(runs)}
        for name in runs[0]["scores"]:
            means, digits = [run["scores"][name][0] for run in runs], 1 + name.endswith("loss")
            spread = f" ({min(means):.{digits}f} to {max(means):.{digits}f})" if runs[1:] else ""
            mean, margin = score(runs, name)
            cells[name] = f"{mean:.{digits}f} ± {margin:.{digits}f}{spread}"
        if "training_seconds" in runs[0]:
            alike = [run for run in runs if _conditions(run) == _conditions(runs[-1])]
            cells["set-up, s"] = round(fmean(run["set_up_seconds"] for run in alike))
            cells["training, s"] = round(fmean(run["training_seconds"] for run in alike))
            cells["peak GB"] = f"{fmean(run['peak_bytes'] or math.nan for run in alike) / 1e9:.1f}"
            cells["costs under"] = conditions.index(_conditions(runs[-1])) + 1
        lines.append(cells)
    legend = (f"{number}. {tables.escape(text)}" for number, text in enumerate(conditions, 1))
    return "\n".join([tables.markdown(lines), "", *legend])


def plot(rows: Sequence[Row], model: str, path: Path) -> None:
    """A panel for each score that is to be kept, with a point per setting. Axes on which less is
    better are reversed, so the best corner is always the upper right. The untrained model is a
    line, and settings that learned nothing are only named: as points, they would stretch the axes.
    """
    learned, *kept = rows[0]["scores"]
    settings, title = by_setting(rows), f"{model}: the upper right is best"
    if base := settings.pop(("base", ""), None):
        better = operator.lt if _less_is_better(learned) else operator.gt
        untrained = score(base, learned).mean
        for (method, setting), runs in list(settings.items()):
            if not better(score(runs, learned).mean, untrained):
                del settings[method, setting]
                label = NAMES.get(method, method)
                title += f"\nNot shown, as it learned nothing: {label} {setting}"
    canvas, panels = plots.figure(len(kept), title)
    canvas.set_figwidth(canvas.get_figwidth() + 1.6)
    for panel, name in zip(panels, kept, strict=True):
        if base:
            panel.axhline(score(base, name).mean, color="k", ls="--", lw=0.8, label=NAMES["base"])
        for index, (method, label) in enumerate(NAMES.items()):
            if own := [runs for (m, _), runs in settings.items() if m == method]:
                x, y = ([score(runs, axis) for runs in own] for axis in (learned, name))
                look: dict[str, Any] = plots.style(index) | {"label": label, "linewidth": 0.8}
                if method in _OURS:
                    look |= {"xerr": x[0].margin, "yerr": y[0].margin, "markersize": 9}
                panel.errorbar([s.mean for s in x], [s.mean for s in y], **look)
        panel.set(xlabel=f"learned: {learned}", ylabel=f"kept: {name}")
        for axis, shown in ((panel.xaxis, learned), (panel.yaxis, name)):
            axis.set_inverted(_less_is_better(shown))
    plots.save(canvas, path)


def by_setting(rows: Sequence[Row]) -> dict[tuple[str, str], list[Row]]:
    """The runs of each method and setting: in the order of `NAMES`, and from the largest value."""

    def place(row: Row) -> tuple[int, float]:
        value = float(row["setting"].partition("=")[2] or 0)
        return [*NAMES, row["method"]].index(row["method"]), -value

    found: dict[tuple[str, str], list[Row]] = {}
    for row in sorted(rows, key=place):
        found.setdefault((row["method"], row["setting"]), []).append(row)
    return found


def score(runs: Sequence[Row], name: str) -> Score:
    """The mean over the seeds."""
    return Score(*map(fmean, zip(*(run["scores"][name] for run in runs), strict=True)))


def _less_is_better(name: str) -> bool:
    return name.endswith("loss") or name.startswith("broken")


def _conditions(row: Row) -> str:
    given = row["conditions"]
    hardware = given["hardware"]
    machine = hardware["gpu"] or f"{hardware['processor']}, threads {hardware['threads']}"
    precision = "bfloat16 autocast" if given["bfloat16"] else "float32"
    return f"{machine}, {precision}" + ", packed batches" * given["packed"]
