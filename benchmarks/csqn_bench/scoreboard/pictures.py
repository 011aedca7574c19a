"""A scoreboard's plots: what was kept, against what was learned and against the time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from .. import plots
from . import report
from .methods import NAMES, WITHOUT_OWN_SAMPLES
from .report import Row, Settings
from .scenario import less_is_better

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 3
_COLOURS = {
    "protect": "darkorange",
    "curvature": "darkorange",
    "repair": "seagreen",
    "distill-fresh": "steelblue",
    "distill": "steelblue",
    "blend": "tan",
    "finetune": "black",
    "lora": "dimgray",
}
"""The methods that a plot may show, from the most important. The table has all of them."""

Reading = Callable[[Row], float]
"""From a run to its place on an axis."""


def draw(rows: Sequence[Row], config: dict[str, Any], folder: Path) -> None:
    """Writes scoreboard.png and time.png."""
    default = "curvature" if config["scenario"] in WITHOUT_OWN_SAMPLES else "protect"
    against_learning(rows, config["model"], folder / "scoreboard.png", default)
    against_time(rows, config["model"], folder / "time.png", default)


def against_learning(rows: Sequence[Row], model: str, path: Path, default: str = "protect") -> None:
    """Draws a panel for each score that is to be kept, with a point per setting.

    Axes on which less is better are reversed, so the best corner is always the upper right. The
    untrained model is a line, and settings that learned nothing are only named: as points, they
    would stretch the axes. `default` is the method that `protect` is without any argument.
    """
    learned, *kept_scores = report.common_scores(rows)[: 1 + _MOST_PANELS]
    untrained = [row for row in rows if row["method"] == "base"]
    settings = _shown(rows)
    title = f"{model}: the upper right is best"
    for (method, setting), runs in list(settings.items()):
        if untrained and not _is_better(runs, untrained, learned):
            del settings[method, setting]
            title += f"\nNot shown, as it learned nothing: {NAMES[method]} {setting}"

    canvas, panels = plots.figure(len(kept_scores), title)
    canvas.set_figwidth(canvas.get_figwidth() + 1.6)
    for panel, kept in zip(panels, kept_scores, strict=True):
        _prepare(panel, f"kept: {kept}", kept, untrained)
        _draw_methods(panel, settings, _score(learned), _score(kept), default)
        panel.set_xlabel(f"learned: {learned}")
        panel.xaxis.set_inverted(less_is_better(learned))
    plots.save(canvas, path)


def against_time(rows: Sequence[Row], model: str, path: Path, default: str = "protect") -> None:
    """Draws what was kept, and what was learned, against a run's whole time.

    Times compare only under the same conditions, so it shows the runs under those of the latest
    run of `default`.
    """
    timed = [row for row in rows if "training_seconds" in row]
    if not timed:
        return
    ours = [row for row in timed if row["method"] == default]
    conditions = report.conditions_of((ours or timed)[-1])
    settings = _shown([row for row in timed if report.conditions_of(row) == conditions])

    learned, kept = report.common_scores(rows)[:2]
    untrained = [row for row in rows if row["method"] == "base"]
    canvas, panels = plots.figure(2, f"{model}: the upper left is best\n{conditions}")
    canvas.set_figwidth(canvas.get_figwidth() + 1.6)
    _prepare(panels[0], f"kept: {kept}", kept, untrained)
    _prepare(panels[1], f"learned: {learned}", learned, untrained)
    for panel, name in zip(panels, (kept, learned), strict=True):
        _draw_methods(panel, settings, _minutes, _score(name), default)
        panel.set_xlabel("minutes, with set-up, sampling and repair")
        panel.set_xlim(left=0)
    plots.save(canvas, path)


def _shown(rows: Sequence[Row]) -> Settings:
    """Groups the runs of the most important methods. Of two distillations that is the fresh one."""
    present = {row["method"] for row in rows}
    if "distill-fresh" in present:
        present.discard("distill")
    shown = [method for method in _COLOURS if method in present][: plots.MOST_SERIES]
    return report.by_setting([row for row in rows if row["method"] in shown])


def _prepare(panel: Axes, label: str, name: str, untrained: Sequence[Row]) -> None:
    """Puts a score on the vertical axis, better ones on top. A band shows the test's interval."""
    if untrained:
        level, margin = report.score(untrained, name)
        panel.axhspan(level - margin, level + margin, color="k", alpha=0.06, lw=0)
        panel.axhline(level, color="k", ls="--", lw=0.8, label=NAMES["base"])
    panel.set_ylabel(label)
    panel.yaxis.set_inverted(less_is_better(name))


def _draw_methods(panel: Axes, settings: Settings, x: Reading, y: Reading, default: str) -> None:
    """Draws a line through each method's settings, with bars over the range of their seeds."""
    for index, (method, colour) in enumerate(_COLOURS.items()):
        points = [runs for (name, _), runs in settings.items() if name == method]
        if not points:
            continue
        xs, x_ranges = plots.means_and_ranges(points, x)
        ys, y_ranges = plots.means_and_ranges(points, y)
        look: dict[str, Any] = plots.style(index)
        look |= {"color": colour, "label": NAMES[method], "linewidth": 0.8}
        if method == default:
            label = "protect, by its firmness" if len(points) > 1 else None
            look |= {"color": plots.DEFAULT_COLOUR, "label": label, "marker": "o", "zorder": 3}
        elif method == "protect":
            look["label"] = "protect, with keep"
        panel.errorbar(xs, ys, xerr=x_ranges, yerr=y_ranges, clip_on=False, **look)

    runs = settings.get((default, ""))
    if runs:
        star: dict[str, Any] = {"marker": "*", "s": 170, "color": plots.DEFAULT_COLOUR, "zorder": 3}
        place = fmean(map(x, runs)), fmean(map(y, runs))
        panel.scatter(*place, label="protect, with its defaults", clip_on=False, **star)


def _score(name: str) -> Reading:
    return lambda run: run["scores"][name][0]


def _minutes(run: Row) -> float:
    return (run["set_up_seconds"] + run["training_seconds"] + run.get("repair_seconds", 0)) / 60


def _is_better(runs: Sequence[Row], others: Sequence[Row], name: str) -> bool:
    mean = report.score(runs, name).mean
    other_mean = report.score(others, name).mean
    return mean < other_mean if less_is_better(name) else mean > other_mean
