"""One run in a `Trainer`, with AdamW, clipping, warm-up and linear decay, and what it cost."""

from __future__ import annotations

import math
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PrinterCallback, Trainer, TrainerCallback, TrainingArguments

from .. import environment
from .language import LanguageScenario
from .scenario import Batch, Scenario

Cost = dict[str, Any]
"""A run's times, its peak memory and its last λ, under their keys in scoreboard.json."""


class DistillingTrainer(Trainer):
    """A plain `Trainer` until `distil` is called."""

    _old: Sequence[tuple[Batch, Tensor]] = ()
    """Batches of the old data, each with the pretrained model's outputs."""

    def distil(
        self, scenario: Scenario, weight: float, interval: int = 1, is_fresh: bool = False
    ) -> None:
        """Stores the model's outputs on the old data, and holds it to them from now on.

        Args:
            scenario: Supplies the old data, and the distance between two outputs.
            weight: What that distance is multiplied by, before it is added to the loss.
            interval: It is added at every so many steps, on one batch.
            is_fresh: Whether a language model writes a small new batch for each step.
        """
        self._scenario = scenario
        self._weight = weight
        self._interval = interval
        needed = math.ceil(self.args.max_steps / interval)
        with torch.no_grad(), self.accelerator.autocast():
            if is_fresh:
                assert isinstance(scenario, LanguageScenario)
                batches = scenario.fresh_batches(self.model.eval(), self.args.seed)
            else:
                batches = scenario.old_batches(self.model.eval())[:needed]
            self._old = [
                (batch, scenario.old_outputs(self.model, batch).half()) for batch in batches
            ]

    def training_step(self, model: nn.Module, *args: Any, **kwargs: Any) -> Tensor:
        """Computes the new task's gradient, and adds distillation's if that is due."""
        loss = super().training_step(model, *args, **kwargs)
        step = self.state.global_step
        if self._old and step % self._interval == 0:
            turn = step // self._interval
            batch, before = self._old[turn % len(self._old)]
            outputs = self._scenario.old_outputs(model.eval(), batch)
            self.accelerator.backward(self._weight * self._scenario.distance(outputs, before))
        return loss


def train(
    scenario: Scenario,
    model: nn.Module,
    rate: float,
    seed: int,
    set_up: Callable[[DistillingTrainer], None],
) -> Cost:
    """Trains a model in place on the scenario's new task, and returns what that cost.

    Args:
        scenario: The task.
        model: The model, with any adapters.
        rate: The learning rate after the warm-up.
        seed: The trainer's seed.
        set_up: Gets the trainer before it starts, to add distillation or protection.
    """
    clock = _Clock()
    environment.release_memory()
    environment.reset_peak(scenario.device)
    with tempfile.TemporaryDirectory() as folder:
        trainer = DistillingTrainer(
            model=model,
            args=_training_arguments(scenario, folder, rate, seed),
            data_collator=scenario.collate,
            train_dataset=scenario.train,
            processing_class=scenario.tokenizer,
        )
        trainer.remove_callback(PrinterCallback)
        trainer.add_callback(clock)
        set_up(trainer)
        trainer.train()
    peak = environment.peak_bytes(scenario.device)
    assert clock.first_step is not None
    return {
        "set_up_seconds": round(clock.first_step - clock.start, 1),
        "training_seconds": round(time.perf_counter() - clock.first_step, 1),
        "peak_bytes": peak,
        "strength": getattr(trainer.optimizer.optimizer, "strength", None),
    }


def _training_arguments(
    scenario: Scenario, folder: str, rate: float, seed: int
) -> TrainingArguments:
    return TrainingArguments(
        folder,
        max_steps=scenario.steps,
        warmup_steps=scenario.steps // 10,
        learning_rate=rate,
        per_device_train_batch_size=scenario.batch_size,
        seed=seed,
        bf16=scenario.arguments.bfloat16,
        use_cpu=scenario.device.type == "cpu",
        remove_unused_columns=False,
        save_strategy="no",
        logging_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )


class _Clock(TrainerCallback):
    """Notes when it was made and when the first step began. The time between is the set-up."""

    def __init__(self) -> None:
        self.start = time.perf_counter()
        self.first_step: float | None = None

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        if self.first_step is None:
            self.first_step = time.perf_counter()
