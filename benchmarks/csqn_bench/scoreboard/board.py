"""Runs the points of a scenario that are still missing, and writes its table and plot."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

import filelock
import torch

from .. import environment, files
from ..errors import BenchError
from . import methods, report
from .chat import Chat
from .embeddings import Embeddings
from .german import German
from .report import Row
from .scenario import Scenario
from .svhn import HouseNumbers

VERSION = 2
FILE = "scoreboard.json"
SCENARIOS: dict[str, Any] = {
    "chat": Chat,
    "german": German,
    "embeddings": Embeddings,
    "svhn": HouseNumbers,
}


def main(arguments: argparse.Namespace) -> str:
    """Several processes, also on other machines, may run other points or seeds into one folder."""
    for name, least in (("steps", 1), ("eval_samples", 2)):
        if (value := getattr(arguments, name)) is not None and value < least:
            raise BenchError(f"--{name.replace('_', '-')} must be at least {least}; got {value}")
    points = methods.parse_points(arguments.points, arguments.kind)
    device = environment.usable_device(arguments.device)
    scenario: Scenario = SCENARIOS[arguments.kind](arguments, device)
    config = {"scenario": arguments.kind, "model": scenario.source}
    config |= {"steps": arguments.steps or scenario.steps, "batch_size": scenario.batch_size}
    config |= {"rate": scenario.rate, "lora_rate": scenario.lora_rate}
    config |= {"eval_samples": arguments.eval_samples}
    path = arguments.out / FILE
    rows = _add(path, config, [])
    for seed in arguments.seeds:
        for point in points:
            if not any(_key(row) == (point.method, point.setting, seed) for row in rows):
                rows = _add(path, config, _run(scenario, point, seed))
    return report.table(rows)


def read_rows(path: Path, config: dict[str, Any] | None = None) -> list[Row]:
    saved = files.read_json(path, VERSION)
    if saved["format_version"] == 1:
        try:
            shared = {name: saved[name] for name in ("hardware", "versions")}
            shared |= {"bfloat16": saved["config"].pop("bfloat16"), "packed": False}
            saved["rows"] = [row | {"conditions": shared} for row in saved["rows"]]
        except (KeyError, TypeError, AttributeError) as error:
            raise BenchError(f"{path} is damaged: it is not a scoreboard of version 1") from error
    keys = {"method", "setting", "seed", "scores", "conditions"}
    return files.checked_rows(path, saved, keys, "scoreboard", config)


def _run(scenario: Scenario, point: methods.Point, seed: int) -> list[Row]:
    rows, given, device = [], scenario.arguments, scenario.device
    conditions: dict[str, Any] = {"hardware": environment.hardware(device)}
    conditions |= {"versions": environment.versions()}
    conditions |= {"bfloat16": given.bfloat16, "packed": given.packed}
    for found, model, cost in methods.fine_tune(scenario, point, seed):
        with torch.no_grad(), torch.autocast(device.type, torch.bfloat16, given.bfloat16):
            scores, answers = scenario.scores(model.eval()), scenario.answers(model)
        if not all(math.isfinite(number) for score in scores.values() for number in score):
            raise BenchError(f"{found.method} {found.setting} diverged: a score is not finite")
        rounded = {name: [round(number, 4) for number in score] for name, score in scores.items()}
        row = {"method": found.method, "setting": found.setting, "seed": seed, "scores": rounded}
        rows.append(row | cost | ({"answers": answers} if answers else {}))
        shown = "; ".join(f"{name} {score.mean:.2f}" for name, score in scores.items())
        print(f"{found.method} {found.setting}, seed {seed}: {shown}", flush=True)
    return [row | {"conditions": conditions} for row in rows]


def _add(path: Path, config: dict[str, Any], new: list[Row]) -> list[Row]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(path.with_name(".lock")):
        rows = read_rows(path, config) if path.exists() else []
        rows += [row for row in new if _key(row) not in map(_key, rows)]
        if new:
            files.write_json(path, {"format_version": VERSION, "config": config, "rows": rows})
        if rows:
            files.write_text(path.with_suffix(".md"), report.table(rows) + "\n")
            report.plot(rows, config["model"], path.with_suffix(".png"))
    return rows


def _key(row: Row) -> tuple[str, str, int]:
    return row["method"], row["setting"], row["seed"]
