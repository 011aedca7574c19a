"""One method's way through one task sequence, a task at a time."""

from __future__ import annotations

import contextlib
import dataclasses
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from csqn_ext import CSQNOptimizer, tune_strength

from . import environment, first_task, methods, results
from .config import Config
from .errors import BenchError
from .results import Result
from .tasks import Samples, Scenario, Split, Task

_EVAL_BATCH = 500


class Diverged(BenchError):
    """The weights or the outputs are no longer finite."""


class Experiment:
    """Each task seeds the generators anew, so a run resumes between any two bit for bit."""

    def __init__(self, config: Config, scenario: Scenario, first: Path | None = None) -> None:
        """`first` is the file through which runs with a `first_lr` share their first task."""
        self.config, self.scenario, self._first = config, scenario, first
        self.device = environment.usable_device(config.device)
        environment.reset_peak(self.device)
        self._seed(-1)
        self.model = scenario.network().to(self.device)
        self.method = methods.find(config.method)(self.model, config)
        self.accuracy: list[list[float]] = []
        self.untrained = self._test() if len(self.model.heads) == 1 else None
        self.time = {"seconds": 0.0, "cpu_seconds": 0.0}

    def __iter__(self) -> Iterator[int]:
        """Trains the remaining tasks, and yields each one's index when it is done."""
        tasks = self.scenario.tasks
        steps = [self.steps(index) for index in range(len(tasks))]
        done = len(self.accuracy)
        with tqdm(
            desc=self.config.label,
            total=sum(steps),
            initial=sum(steps[:done]),
            unit="step",
            leave=False,
            disable=None,
        ) as bar:
            for index in range(done, len(tasks)):
                with self._timed():
                    self._learn(index, tasks[index], bar)
                self.accuracy.append(self._test())
                yield index

    def result(self) -> Result:
        validation = [self._score(task.validation, task) for task in self.scenario.tasks]
        scores: dict[str, Any] = results.metrics(self.accuracy, self.untrained)
        return Result(
            config=self.config,
            **scores,
            validation_acc=sum(validation) / len(validation),
            accuracy=self.accuracy,
            data=describe(self.scenario),
            time={name: round(value, 2) for name, value in self.time.items()},
            memory={
                "method_bytes": self.method.nbytes,
                "model_bytes": sum(p.nbytes for p in self.model.parameters()),
                "peak_bytes": environment.peak_bytes(self.device),
            },
            backend=getattr(self.method.optimizer, "backend", "torch"),
            versions=environment.versions(),
            hardware=environment.hardware(self.device),
        )

    def state_dict(self) -> dict[str, Any]:
        parts = {"model": self.model.state_dict(), "method": self.method.state_dict()}
        return {**parts, "accuracy": self.accuracy, "time": self.time}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self.method.load_state_dict(state["method"])
        self.accuracy, self.time = state["accuracy"], state["time"]

    def _learn(self, index: int, task: Task, bar: tqdm) -> None:
        self._seed(index)
        samples = task.train.load(self.device)
        self.method.begin_task(task.head)

        def train() -> None:
            self._train(self.method, index, samples, bar)

        def trial() -> float:
            start = bar.n
            train()
            bar.update(start - bar.n)
            return self._score(task.validation, task)

        optimizer, margin = self.method.optimizer, self.config.margin
        if index and margin is not None and isinstance(optimizer, CSQNOptimizer):
            tune_strength(optimizer, self.model, trial, margin=margin)
        if index == 0 and self.config.first_lr is not None:
            self._train_plainly(self.config.first_lr, samples, bar)
        else:
            train()
        self.model.eval()
        self.model.zero_grad()
        with torch.no_grad():
            outputs = self.model(samples.x[: self.config.batch_size], task.head)
        if not all(t.isfinite().all() for t in (outputs, *self.model.parameters())):
            raise Diverged(
                f"{self.config.label} diverged in task {index + 1}; lower --lr or --strength"
            )
        if index + 1 < len(self.scenario.tasks):
            self.method.end_task(samples, task.head)

    def _train(self, method: methods.Method, index: int, samples: Samples, bar: tqdm) -> None:
        # As in the paper's code: after the first task, dropout is off and BatchNorm is frozen.
        self.model.train(index == 0)
        with self.scenario.context():
            for _ in range(self._epochs(index)):
                for x, y in samples.epoch(self.config.batch_size):
                    method.train_step(x, y, self.scenario.tasks[index].head)
                    bar.update()

    def _train_plainly(self, lr: float, samples: Samples, bar: tqdm) -> None:
        def train() -> None:
            plain = methods.Method(self.model, dataclasses.replace(self.config, lr=lr))
            self._train(plain, 0, samples, bar)

        if self._first is None:
            train()
        else:
            for name, saved in first_task.share(self._first, self.model, train).items():
                self.time[name] += saved
        bar.update(self.steps(0) - bar.n)
        self._seed(-2)  # the generators are the same whether it was trained or loaded

    def steps(self, index: int) -> int:
        samples = len(self.scenario.tasks[index].train)
        return self._epochs(index) * -(-samples // self.config.batch_size)

    def _epochs(self, index: int) -> int:
        return (index == 0 and self.config.first_epochs) or self.config.epochs

    def _seed(self, index: int) -> None:
        torch.manual_seed(zlib.crc32(f"{self.config.seed} {index}".encode()))

    def _test(self) -> list[float]:
        return [self._score(task.test, task) for task in self.scenario.tasks]

    @torch.no_grad()
    def _score(self, split: Split, task: Task) -> float:
        self.model.eval()
        batches = split.load(self.device).batches(_EVAL_BATCH)
        with self.scenario.context():
            correct = sum(int((self.model(x, task.head).argmax(1) == y).sum()) for x, y in batches)
        return round(100 * correct / len(split), 4)

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        """Subnormals, which Adam's moments decay into, would slow the plain-torch methods down."""
        wall, cpu = time.perf_counter(), time.process_time()
        torch.set_flush_denormal(True)
        try:
            with torch.backends.cudnn.flags(enabled=True, deterministic=True):
                yield
        finally:
            torch.set_flush_denormal(False)
        self.time["seconds"] += time.perf_counter() - wall
        self.time["cpu_seconds"] += time.process_time() - cpu


def describe(scenario: Scenario) -> dict[str, Any]:
    splits = ("train", "validation", "test")
    sizes = {name: [len(getattr(task, name)) for task in scenario.tasks] for name in splits}
    return {"sources": scenario.sources, **sizes}
