"""Hugging Face Transformers: each `Trainer.train` is one task."""

from __future__ import annotations

from typing import Any

from transformers import TrainerCallback

from ..estimation.objective import LossFn
from ..estimation.report import ConsolidationReport
from .common import check_options, find_optimizers, with_all_processes

__all__ = ["CSQNCallback"]

_ADVICE = "pass one to the Trainer as optimizers=(optimizer, None)"


class CSQNCallback(TrainerCallback):
    """Consolidates on the training data when training ends.

    Give each task's `Trainer` the same `CSQNOptimizer`, and this callback.

    Args:
        loss_fn: `loss_fn(model, batch)`; by default `model(**batch).loss`.
        options: Passed to `CSQNOptimizer.consolidate`.
    """

    def __init__(self, loss_fn: LossFn | None = None, **options: Any) -> None:
        self.reports: list[ConsolidationReport] = []
        self._loss_fn, self._options = loss_fn, check_options(options)

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        find_optimizers([kwargs["optimizer"]], _ADVICE)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        (optimizer,) = find_optimizers([kwargs["optimizer"]], _ADVICE)
        model, data = kwargs["model"], kwargs["train_dataloader"]
        options = with_all_processes(self._options, args.world_size)
        self.reports.append(optimizer.consolidate(model, data, self._loss_fn, **options))
