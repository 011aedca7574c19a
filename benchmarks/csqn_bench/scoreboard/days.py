"""A chat model learns three tasks in three processes, each from the folder of the one before.

No method gets a sample of an earlier day's task. Each day's model stays in the folder's cache, and
a finished day is not run again.
"""

from __future__ import annotations

import argparse
import copy
import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from csqn_ext.integrations.transformers import protect

from .. import files
from . import language_models, methods
from .digests import digest
from .methods import Point
from .scenario import Score
from .three_tasks import ThreeTasks
from .training import Cost, DistillingTrainer, train

_VERSION = 1
_DAY_FILE = "day.json"


class Outcome(NamedTuple):
    """The model after the last day, the earlier tasks' scores on their days, and the cost."""

    model: nn.Module
    reached: dict[str, Score]
    cost: Cost


def live_through(scenario: ThreeTasks, point: Point, seed: int) -> Outcome:
    """Runs the days that are missing, each in a new process."""
    source = scenario.source
    days = []
    for day in range(len(scenario.tasks)):
        folder = _folder_of(scenario, point, seed) / f"day-{day + 1}"
        if not (folder / _DAY_FILE).exists():
            arguments = copy.copy(scenario.arguments)
            arguments.model = source
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                process.submit(run_day, arguments, point, seed, day, folder).result()
        days.append(files.read_json(folder / _DAY_FILE, _VERSION))
        source = str(folder)

    reached = {}
    for task, result in zip(scenario.tasks[:-1], days, strict=False):
        reached[f"{task.name} on its day, %"] = Score(*result["reached"])
    model = language_models.load(source, freeze_embeddings=True).to(scenario.device)
    return Outcome(model, reached, _total([result["cost"] for result in days]))


def run_day(arguments: argparse.Namespace, point: Point, seed: int, day: int, folder: Path) -> None:
    """Trains a new adapter on one task, and saves the merged model into the folder."""
    shutil.rmtree(folder, ignore_errors=True)
    scenario = ThreeTasks(arguments, torch.device(arguments.device), day)
    torch.manual_seed(seed)
    model: Any = scenario.with_lora(scenario.model())

    def set_up(trainer: DistillingTrainer) -> None:
        if point.method == "distill":
            trainer.distil(scenario, weight=point.value or 1.0)
        elif point.method == "protect":
            trainer.args.output_dir = str(folder)
            protect(trainer, after=True, **methods.firmness_of(point))

    rate = scenario.lora_rate * ((point.value or 1) if point.method == "lora" else 1)
    cost = train(scenario, model, rate, seed, set_up)
    merged = model.merge_and_unload()
    merged.save_pretrained(folder)
    scenario.tokenizer.save_pretrained(folder)
    with scenario.testing(merged):
        reached = scenario.accuracy(merged, scenario.tasks[day])
    result = {"format_version": _VERSION, "reached": list(reached), "cost": cost}
    files.write_json(folder / _DAY_FILE, result)


def _folder_of(scenario: ThreeTasks, point: Point, seed: int) -> Path:
    """Its name has a digest of the flags, so that no run goes on from another's days."""
    flags: tuple[Any, ...]
    flags = scenario.source, scenario.steps, scenario.arguments.eval_samples, scenario.data_digest
    if scenario.batch_size != scenario.usual_batch_size:
        flags += (scenario.batch_size,)
    name = f"{point.method}-{point.value or 1:g}-seed-{seed}-{digest(flags)}"
    return scenario.arguments.out.absolute() / "cache" / name


def _total(costs: list[Cost]) -> Cost:
    """Adds up the days' times. The peak is the highest, and λ is the last day's."""
    peaks = [cost["peak_bytes"] for cost in costs if cost["peak_bytes"] is not None]
    return {
        "set_up_seconds": round(sum(cost["set_up_seconds"] for cost in costs), 1),
        "training_seconds": round(sum(cost["training_seconds"] for cost in costs), 1),
        "peak_bytes": max(peaks, default=None),
        "strength": costs[-1]["strength"],
    }
