"""The figures of a sequence of tasks, for the report and the demo."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from . import plots
from .config import Config
from .results import Result
from .summary import Row, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Look = dict[str, Any]
"""A series' colour and marker, as arguments of `plot`."""

_ACC = attrgetter("acc")
_DEFAULT = "auto"
_REFERENCES = {"finetune": "black", "ewc": "gray", "csqn-s": "steelblue"}
"""The methods that every figure shows beside our default, each with its colour."""
_OTHER_COLOURS = ("seagreen", "darkorange", "mediumpurple", "darkkhaki", "cadetblue", "rosybrown")


def overview(table: Table, path: Path) -> None:
    """Writes a table's figure: its learning curves, and ACC against memory and against rank."""
    rows = shown_rows(table.rows)
    title = table.title
    if len(rows) < len(table.rows):
        title += f" ({len(rows)} of the table's {len(table.rows)} rows)"
    families = _rank_families(table)
    canvas, panels = plots.figure(3 if families else 2, title)
    learning_curves(panels[0], [row.runs for row in rows])
    _acc_against_memory(panels[1], rows)
    if families:
        ewc = [row for row in table.rows if row.config.method == "ewc"]
        _acc_against_rank(panels[2], ewc, families)
    plots.save(canvas, path)


def shown_rows(rows: Sequence[Row]) -> list[Row]:
    """Returns the rows that a figure has room for, in their order.

    Our default and the references, as they are published, always get a place. The others go
    to the remaining methods that did best on validation data, each with its best row.
    """
    if len(rows) <= plots.MOST_SERIES:
        return list(rows)
    best_first = sorted(rows, key=lambda row: -row.mean(attrgetter("validation_acc")))
    fixed = [row for row in best_first if _is_fixed(row.config)]
    by_method: dict[str, Row] = {}
    for row in fixed + best_first:
        by_method.setdefault(row.config.method, row)
    chosen = [row.config for row in by_method.values()][: plots.MOST_SERIES]
    return [row for row in rows if row.config in chosen]


def looks(configs: Sequence[Config]) -> list[Look]:
    """Returns each series' look. A reference has the same colour in every figure."""
    unused = dict(_REFERENCES)
    others = itertools.cycle(_OTHER_COLOURS)
    result = []
    for index, config in enumerate(configs):
        look = plots.style(index) | {"linewidth": 1, "markersize": 4}
        if config.label == _DEFAULT:
            look |= {"color": plots.DEFAULT_COLOUR, "marker": "*", "zorder": 3}
            look |= {"linewidth": 2, "markersize": 8}
        else:
            look["color"] = unused.pop(config.method, None) or next(others)
        result.append(look)
    return result


def learning_curves(panel: Axes, methods: Sequence[Sequence[Result]]) -> None:
    """Draws the accuracy on the tasks so far: a line per method, in a band that spans its seeds."""
    from matplotlib.ticker import MaxNLocator

    configs = [runs[0].config for runs in methods]
    for runs, config, look in zip(methods, configs, looks(configs), strict=True):
        counts = range(1, config.tasks + 1)
        by_count = [[_accuracy_so_far(run, count) for run in runs] for count in counts]
        panel.plot(counts, [fmean(seeds) for seeds in by_count], label=config.label, **look)
        lowest = [min(seeds) for seeds in by_count]
        highest = [max(seeds) for seeds in by_count]
        panel.fill_between(counts, lowest, highest, color=look["color"], alpha=0.2, linewidth=0)
    panel.set(xlabel="tasks learned", ylabel="mean test accuracy on those tasks (%)")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))


def _is_fixed(config: Config) -> bool:
    """Returns whether a row is our default, or a reference without any variation."""
    if config.method in _REFERENCES:
        return not _is_variant(config)
    return config.label == _DEFAULT


def _is_variant(config: Config) -> bool:
    """Returns whether the label names something after the rank, as "CSQN-S (20) CT" does."""
    _, _, after_rank = config.label.partition(")")
    return after_rank != ""


def _accuracy_so_far(run: Result, tasks: int) -> float:
    return fmean(run.accuracy[tasks - 1][:tasks])


def _rank_families(table: Table) -> dict[str, list[Row]]:
    """Returns the rows of CSQN-S and of CSQN-B that differ only in rank, if there are several."""
    unvaried = [row for row in table.rows if not _is_variant(row.config)]
    families = {}
    for method in ("csqn-s", "csqn-b"):
        rows = [row for row in unvaried if row.config.method == method]
        if len(rows) > 1:
            families[method] = rows
    return families


def _acc_against_memory(panel: Axes, rows: Sequence[Row]) -> None:
    for row, look in zip(rows, looks([row.config for row in rows]), strict=True):
        megabytes = row.mean(lambda run: run.memory["method_bytes"]) / 1e6
        means, ranges = plots.means_and_ranges([row.runs], _ACC)
        larger: Look = look | {"markersize": 1.8 * look["markersize"]}
        panel.errorbar([megabytes], means, ranges, **larger)
    panel.set_xscale("symlog", linthresh=1)
    panel.set(xlabel="memory kept between tasks (MB)", ylabel="ACC (%)")
    _, right = panel.get_xlim()
    panel.set_xlim(-0.2, 2 * max(1, right))


def _acc_against_rank(panel: Axes, ewc: list[Row], families: dict[str, list[Row]]) -> None:
    for method, family in families.items():
        rows = ewc + family
        ranks = [row.config.rank or 0 for row in rows]
        means, ranges = plots.means_and_ranges([row.runs for row in rows], _ACC)
        colour = _REFERENCES.get(method, _OTHER_COLOURS[-1])
        panel.errorbar(ranks, means, ranges, marker="o", color=colour, label=method.upper())
        panel.set(xlabel="rank M (0 is EWC)", ylabel="ACC (%)", xticks=ranks)
    panel.legend(frameon=False)
