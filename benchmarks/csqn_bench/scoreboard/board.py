"""Runs the points of a scenario that are still missing, and adds them to its folder."""

from __future__ import annotations

import argparse
import functools
import math
from collections.abc import Iterator
from typing import Any

from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from .. import environment
from ..errors import BenchError, flag
from . import days, methods, repairing, report, storing
from .chat import Chat
from .embeddings import Embeddings
from .german import German
from .gsm8k import WordProblems
from .intents import Intents
from .methods import REPAIRS, Point
from .report import Row
from .scenario import Scenario, Score
from .storing import FILE
from .svhn import HouseNumbers
from .three_tasks import ThreeTasks

SCENARIOS: dict[str, Any] = {
    "chat": Chat,
    "intents": Intents,
    "gsm8k": WordProblems,
    "german": German,
    "embeddings": Embeddings,
    "svhn": HouseNumbers,
    "days": ThreeTasks,
}
_ATTENTION_KERNELS = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]
"""No method gets cuDNN's kernel, which builds a plan for each new shape of batch."""


def main(arguments: argparse.Namespace) -> str:
    """Runs what the command's flags ask for, and returns the table of all the folder's runs.

    Several processes, also on other machines, may run other points or seeds into one folder.
    """
    for name, least in (("steps", 1), ("batch_size", 1), ("eval_samples", 2)):
        value = getattr(arguments, name)
        if value is not None and value < least:
            raise BenchError(f"{flag(name)} must be at least {least}; got {value}")
    points = methods.parse_points(arguments.points, arguments.kind)
    device = environment.usable_device(arguments.device)
    board = _Board(SCENARIOS[arguments.kind](arguments, device))
    if any(point.is_open for point in points):
        _ = board.validation  # any fault in its data shows before the first run
    for seed in arguments.seeds:
        for point in points:
            settled = board.choose(point.method, arguments.seeds[0]) if point.is_open else point
            board.run(settled, seed)
    return report.table(board.rows)


class _Board:
    """A scenario, with the runs that its folder holds."""

    def __init__(self, scenario: Scenario) -> None:
        arguments = scenario.arguments
        self._scenario = scenario
        self._path = arguments.out / FILE
        self._config = {
            "scenario": arguments.kind,
            "model": scenario.source,
            "steps": scenario.steps,
            "batch_size": scenario.batch_size,
            "rate": scenario.rate,
            "lora_rate": scenario.lora_rate,
            "eval_samples": arguments.eval_samples,
        }
        self.rows = storing.add(self._path, self._config, [])
        storing.check_same_data(self._path, self.rows, scenario.data_digest)

    @functools.cached_property
    def validation(self) -> Scenario:
        """The scenario with validation data in place of its tests."""
        return self._scenario.for_validation()

    def choose(self, method: str, seed: int) -> Point:
        """Returns a rival at its best setting on validation data, and runs what that takes."""
        grid = methods.grid_of(method)
        for point in grid:
            if not any("validation" in row for row in self._rows_of(point)):
                self._train(point, seed, validates=True)
        chosen = report.chosen_setting(self.rows, method)
        return next(point for point in grid if point.setting == chosen)

    def run(self, point: Point, seed: int) -> None:
        """Adds a point's run, unless the folder has it."""
        if not self._has(point, seed):
            self._train(point, seed, validates=False)

    def _rows_of(self, point: Point) -> list[Row]:
        wanted = point.method, point.setting
        return [row for row in self.rows if (row["method"], row["setting"]) == wanted]

    def _has(self, point: Point, seed: int) -> bool:
        return any(row["seed"] == seed for row in self._rows_of(point))

    def _train(self, point: Point, seed: int, validates: bool) -> None:
        """Trains one point, and adds its row and those that come with it."""
        scenario = self._scenario
        conditions = {
            "hardware": environment.hardware(scenario.device),
            "versions": environment.versions(),
            "bfloat16": scenario.arguments.bfloat16,
            "packed": scenario.arguments.packed,
            "data": scenario.data_digest,
        }
        rows = []
        with sdpa_kernel(_ATTENTION_KERNELS):
            for variant, result in self._results(point, seed, validates):
                name = {"method": variant.method, "setting": variant.setting, "seed": seed}
                rows.append(name | result | {"conditions": conditions})
                scores = result["scores"]
                shown = "; ".join(f"{key} {mean:.2f}" for key, (mean, _) in scores.items())
                print(f"{variant.method} {variant.setting}, seed {seed}: {shown}", flush=True)
        self.rows = storing.add(self._path, self._config, rows)

    def _results(self, point: Point, seed: int, validates: bool) -> Iterator[tuple[Point, Row]]:
        """Yields the scores and costs of a fine-tune, of any blends of it, and of any repair."""
        scenario = self._scenario
        if isinstance(scenario, ThreeTasks):
            outcome = days.live_through(scenario, point, seed)
            result = _evaluate(scenario, outcome.model, point) | outcome.cost
            result["scores"] |= _rounded(outcome.reached, point)
            yield point, result
            return

        trained = methods.training_for(scenario, point)
        fine_tunes = methods.fine_tune(scenario, trained, seed)
        _, model, cost = next(fine_tunes)
        result = _evaluate(scenario, model, trained) | cost
        if validates:
            result["validation"] = _evaluate(self.validation, model, trained)["scores"]
        yield trained, result
        for blend, _, _ in fine_tunes:
            if not self._has(blend, seed):
                yield blend, _evaluate(scenario, model, blend) | cost
        if point.method in REPAIRS:
            of_repair = repairing.repair(scenario, model, firmness=point.value or 1.0)
            before = {"scores_before": result["scores"]}
            yield point, _evaluate(scenario, model, point) | cost | before | of_repair


def _evaluate(scenario: Scenario, model: nn.Module, point: Point) -> Row:
    """Returns a model's "scores", and any prompts with its "answers"."""
    with scenario.testing(model):
        result: Row = {"scores": _rounded(scenario.scores(model), point)}
        answers = scenario.answers(model)
    return result | ({"answers": answers} if answers else {})


def _rounded(scores: dict[str, Score], point: Point) -> dict[str, list[float]]:
    """Returns the scores as a row holds them. One that is not finite is an error."""
    rounded = {}
    for name, score in scores.items():
        if not math.isfinite(score.mean) or not math.isfinite(score.margin):
            raise BenchError(f"{point.method} {point.setting} diverged: a score is not finite")
        rounded[name] = [round(score.mean, 4), round(score.margin, 4)]
    return rounded
