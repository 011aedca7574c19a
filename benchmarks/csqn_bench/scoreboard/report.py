"""A scoreboard's table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from .. import tables
from .methods import GRIDS, NAMES
from .scenario import Score, less_is_better

Row = dict[str, Any]
"""One run, as scoreboard.json has it."""
Settings = dict[tuple[str, str], list[Row]]
"""The runs of each method and setting, one per seed."""

_POINTS_PER_NAT = 100
"""A loss that is 0.01 nats lower makes each token 1% likelier, and counts as a point."""


def table(rows: Sequence[Row]) -> str:
    """Returns a Markdown table with a line per setting.

    A score is the mean over the seeds, with the 95% interval over the test items, and then the
    seeds' range. After a repair, "from" gives the score of the fine-tune that was repaired. Costs
    compare only under the same conditions, so a line has those of its latest run's conditions,
    which a number names.
    """
    conditions = list(dict.fromkeys(conditions_of(row) for row in rows))
    chosen = {(method, chosen_setting(rows, method)) for method in GRIDS}
    lines = []
    for (method, setting), runs in by_setting(rows).items():
        cells: dict[str, tables.Cell] = {
            "method": NAMES.get(method, method),
            "setting": setting + (", chosen" if (method, setting) in chosen else ""),
            "seeds": len(runs),
        }
        for name in common_scores(runs):
            cells[name] = _score_cell(runs, name)
        if "training_seconds" in runs[0]:
            cells.update(_cost_cells(runs, conditions))
        lines.append(cells)
    legend = [f"{number}. {tables.escape(text)}" for number, text in enumerate(conditions, 1)]
    return "\n".join([tables.markdown(lines), "", *legend])


def common_scores(rows: Sequence[Row]) -> list[str]:
    """Lists the scores that all these runs have. Those of an older release may have more."""
    return [name for name in rows[0]["scores"] if all(name in row["scores"] for row in rows)]


def chosen_setting(rows: Sequence[Row], method: str) -> str | None:
    """Returns a rival's best setting on validation data, once its whole grid has been there."""
    validated = [row for row in rows if row["method"] == method and "validation" in row]
    if len({row["setting"] for row in validated}) < len(GRIDS[method].values):
        return None
    learned_and_kept = list(validated[-1]["validation"])[:2]
    return max(validated, key=lambda row: merit(row, learned_and_kept))["setting"]


def merit(row: Row, names: Sequence[str]) -> float:
    """Returns what a setting is chosen by: the sum of these validation scores, in points."""
    signed = []
    for name in names:
        mean, _ = row["validation"][name]
        in_points = _POINTS_PER_NAT * mean if name.endswith("loss") else mean
        signed.append(-in_points if less_is_better(name) else in_points)
    return sum(signed)


def by_setting(rows: Sequence[Row]) -> Settings:
    """Groups runs by method and setting: in the order of `NAMES`, and from the largest value."""
    settings: Settings = {}
    for row in sorted(rows, key=_position):
        settings.setdefault((row["method"], row["setting"]), []).append(row)
    return settings


def score(runs: Sequence[Row], name: str) -> Score:
    """Returns one score's mean and margin, each averaged over the seeds."""
    scores = [Score(*run["scores"][name]) for run in runs]
    return Score(fmean(each.mean for each in scores), fmean(each.margin for each in scores))


def _position(row: Row) -> tuple[int, float]:
    _, _, value = row["setting"].partition("=")
    return tables.position(row["method"], NAMES), -float(value or 1)


def _score_cell(runs: Sequence[Row], name: str) -> str:
    digits = 2 if name.endswith("loss") else 1
    mean, margin = score(runs, name)
    cell = f"{mean:.{digits}f} ± {margin:.{digits}f}"
    if len(runs) > 1:
        means = [Score(*run["scores"][name]).mean for run in runs]
        cell += f" ({min(means):.{digits}f} to {max(means):.{digits}f})"
    if "scores_before" in runs[0]:
        before = fmean(Score(*run["scores_before"][name]).mean for run in runs)
        cell += f", from {before:.{digits}f}"
    return cell


def _cost_cells(runs: Sequence[Row], conditions: list[str]) -> dict[str, tables.Cell]:
    latest = conditions_of(runs[-1])
    alike = [run for run in runs if conditions_of(run) == latest]
    peak_bytes = fmean(run["peak_bytes"] or math.nan for run in alike)
    cells: dict[str, tables.Cell] = {
        "set-up, s": round(fmean(run["set_up_seconds"] for run in alike)),
        "training, s": round(fmean(run["training_seconds"] for run in alike)),
        "peak GB": f"{peak_bytes / 1e9:.1f}",
        "costs under": conditions.index(latest) + 1,
    }
    if "repair_seconds" in runs[0]:
        cells["repair, s"] = round(fmean(run["repair_seconds"] for run in alike))
    return cells


def conditions_of(row: Row) -> str:
    """Returns, in words, what a run's costs depend on."""
    conditions = row["conditions"]
    hardware = conditions["hardware"]
    parts = [hardware["gpu"] or f"{hardware['processor']}, threads {hardware['threads']}"]
    parts.append("bfloat16 autocast" if conditions["bfloat16"] else "float32")
    if conditions["packed"]:
        parts.append("packed batches")
    return ", ".join(parts)
