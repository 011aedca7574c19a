"""Runs the points of a scenario that are still missing, and writes its table."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from statistics import fmean
from typing import Any

import filelock
import torch

from .. import environment, files, tables
from ..errors import BenchError
from . import methods
from .chat import Chat
from .embeddings import Embeddings
from .german import German
from .scenario import Scenario
from .svhn import HouseNumbers

VERSION = 1
FILE = "scoreboard.json"
SCENARIOS: dict[str, Any] = {
    "chat": Chat,
    "german": German,
    "embeddings": Embeddings,
    "svhn": HouseNumbers,
}

_Row = dict[str, Any]


def main(arguments: argparse.Namespace) -> str:
    """Several processes may run other points or seeds into one folder."""
    for name, least in (("steps", 1), ("eval_samples", 2)):
        if (value := getattr(arguments, name)) is not None and value < least:
            raise BenchError(f"--{name.replace('_', '-')} must be at least {least}; got {value}")
    points = methods.parse_points(arguments.points, arguments.kind)
    device = environment.usable_device(arguments.device)
    scenario: Scenario = SCENARIOS[arguments.kind](arguments, device)
    config = {"scenario": arguments.kind, "model": scenario.source}
    config |= {"steps": arguments.steps or scenario.steps, "batch_size": scenario.batch_size}
    config |= {"rate": scenario.rate, "lora_rate": scenario.lora_rate}
    config |= {"eval_samples": arguments.eval_samples, "bfloat16": arguments.bfloat16}
    header = {"format_version": VERSION, "config": config, "versions": environment.versions()}
    header["hardware"] = environment.hardware(device)
    path = arguments.out / FILE
    rows = _add(path, header, [])
    for seed in arguments.seeds:
        for point in points:
            if not any(_key(row) == (point.method, point.setting, seed) for row in rows):
                rows = _add(path, header, _run(scenario, point, seed))
    return table(rows)


def read_rows(path: Path, config: dict[str, Any] | None = None) -> list[_Row]:
    saved = files.read_json(path, VERSION)
    rows, wanted = saved.get("rows"), {"method", "setting", "seed", "scores"}
    if not isinstance(rows, list) or not all(
        isinstance(r, dict) and wanted <= r.keys() for r in rows
    ):
        raise BenchError(f"{path} is damaged: its rows are not those of a scoreboard")
    if config is not None and saved.get("config") != config:
        raise BenchError(f"{path.parent} holds another protocol; choose another --out")
    return rows


def table(rows: list[_Row]) -> str:
    """A line per setting. A score is the mean over the seeds, with the 95% interval over the test
    items, and then the seeds' range."""
    by_setting: dict[tuple[str, str], list[_Row]] = {}
    for row in sorted(
        rows, key=lambda r: ([*methods.NAMES, r["method"]].index(r["method"]), _value(r))
    ):
        by_setting.setdefault(_key(row)[:2], []).append(row)
    lines = []
    for (method, setting), runs in by_setting.items():
        cells: dict[str, tables.Cell] = {"method": methods.NAMES.get(method, method)}
        cells |= {"setting": setting, "seeds": len(runs)}
        for name in runs[0]["scores"]:
            means, margins = zip(*(run["scores"][name] for run in runs), strict=True)
            digits = 2 if name.endswith("loss") else 1
            spread = f" ({min(means):.{digits}f} to {max(means):.{digits}f})" if runs[1:] else ""
            cells[name] = f"{fmean(means):.{digits}f} ± {fmean(margins):.{digits}f}{spread}"
        if "training_seconds" in runs[0]:
            cells["set-up, s"] = round(fmean(run["set_up_seconds"] for run in runs))
            cells["training, s"] = round(fmean(run["training_seconds"] for run in runs))
            cells["peak GB"] = f"{fmean(run['peak_bytes'] or math.nan for run in runs) / 1e9:.1f}"
        lines.append(cells)
    return tables.markdown(lines)


def _run(scenario: Scenario, point: methods.Point, seed: int) -> list[_Row]:
    rows, kind = [], scenario.device.type
    for found, model, cost in methods.fine_tune(scenario, point, seed):
        with torch.no_grad(), torch.autocast(kind, torch.bfloat16, scenario.arguments.bfloat16):
            scores, answers = scenario.scores(model.eval()), scenario.answers(model)
        if not all(math.isfinite(number) for score in scores.values() for number in score):
            raise BenchError(f"{found.method} {found.setting} diverged: a score is not finite")
        rounded = {name: [round(number, 4) for number in score] for name, score in scores.items()}
        row = {"method": found.method, "setting": found.setting, "seed": seed, "scores": rounded}
        rows.append(row | cost | ({"answers": answers} if answers else {}))
        shown = "; ".join(f"{name} {score.mean:.2f}" for name, score in scores.items())
        print(f"{found.method} {found.setting}, seed {seed}: {shown}", flush=True)
    return rows


def _add(path: Path, header: dict[str, Any], new: list[_Row]) -> list[_Row]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(path.with_name(".lock")):
        rows = read_rows(path, header["config"]) if path.exists() else []
        rows += [row for row in new if _key(row) not in map(_key, rows)]
        if new:
            files.write_json(path, header | {"rows": rows})
            files.write_text(path.with_suffix(".md"), table(rows) + "\n")
    return rows


def _key(row: _Row) -> tuple[str, str, int]:
    return row["method"], row["setting"], row["seed"]


def _value(row: _Row) -> float:
    return -float(row["setting"].partition("=")[2] or 0)
