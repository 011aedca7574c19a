"""A run in its folder: resumed if it was cut off, never repeated, and never overwritten."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import filelock
import torch
from tqdm.auto import tqdm

from . import files, first_task, packs, results, scenarios, training
from .config import Config
from .errors import BenchError
from .results import Result

CHECKPOINT = "checkpoint.pt"
CHECKPOINT_VERSION = 1


def run(
    config: Config,
    data: Path,
    out: Path,
    *,
    download: bool = False,
    quiet: bool = False,
    shared: Path | None = None,
) -> Result:
    """Runs that are given one `shared` folder learn their common first task only once."""
    scenario = scenarios.build(config, data, download)
    description = training.describe(scenario)

    def finished() -> Result | None:
        if (found := packs.find(out)) is not None:
            _check_same(out, config, description, found.config, found.data)
        return found

    if not out.exists() and (result := finished()):  # it has been packed
        return result
    out.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(out / ".lock").acquire(timeout=0)
    except filelock.Timeout as error:
        raise BenchError(f"another process is running in {out}") from error
    with lock:
        if result := finished():
            return result
        first = shared and first_task.file(shared, config, description)
        experiment = training.Experiment(config, scenario, first)
        if (out / CHECKPOINT).exists():
            saved = read_checkpoint(out / CHECKPOINT, experiment.device)
            _check_same(out, config, description, Config(**saved["config"]), saved["data"])
            experiment.load_state_dict(saved["state"])
        header = {"format_version": CHECKPOINT_VERSION, "config": vars(config), "data": description}
        before = experiment.time["seconds"]
        for index in experiment:
            if index + 1 < config.tasks:
                with files.atomic(out / CHECKPOINT) as stream:
                    torch.save({**header, "state": experiment.state_dict()}, stream)
            if not quiet:
                tqdm.write(_progress_line(experiment, index, before))
            before = experiment.time["seconds"]
        result = experiment.result()
        result.write(out / results.FILE)
        for leftover in (out / CHECKPOINT, *out.glob(".*.partial")):
            leftover.unlink(missing_ok=True)
    return result


def read_checkpoint(path: Path, device: torch.device) -> dict[str, Any]:
    return files.read_tensors(path, CHECKPOINT_VERSION, device)


def _check_same(
    out: Path, config: Config, data: dict[str, Any], saved: Config, saved_data: dict[str, Any]
) -> None:
    changes = [
        f"{name} is {getattr(saved, name)} there and {value} here"
        for name, value in vars(config).items()
        if value != getattr(saved, name)
    ]
    if not changes and data != saved_data:
        changes = ["the data differs"]
    if changes:
        raise BenchError(f"{out} holds another run ({'; '.join(changes)}); choose another --out")


def _progress_line(experiment: training.Experiment, index: int, before: float) -> str:
    done, total = index + 1, experiment.config.tasks
    spent = experiment.time["seconds"]
    steps = [experiment.steps(i) for i in range(total)]
    left = tqdm.format_interval(_seconds_left(spent, spent - before, steps, done))
    seen = fmean(experiment.accuracy[-1][:done])
    return f"task {done}/{total}: {seen:.2f}% on the tasks so far; {left} left at this pace"


def _seconds_left(spent: float, latest: float, steps: Sequence[int], done: int) -> float:
    """KF, OGD and CSQN slow down with each task that they store, so a rising trend is continued.

    Tasks of different lengths show no such trend, and go at the latest one's pace per step.
    """
    if max(steps) > 1.1 * min(steps):
        return latest * sum(steps[done:]) / steps[done - 1]
    remaining = len(steps) - done
    growth = 2 * (latest - spent / done) / (done - 1) if done > 1 else 0.0
    if growth <= 0:
        return remaining * spent / done
    return remaining * (latest + growth * (remaining + 1) / 2)
