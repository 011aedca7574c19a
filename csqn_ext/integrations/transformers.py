"""Hugging Face Transformers: each `Trainer.train` is one task."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from transformers import Trainer, TrainerCallback

from .. import last_resort, parameters
from ..estimation.data.batches import TrainingData
from ..estimation.objective import LossFn
from ..estimation.report import ConsolidationReport
from ..optimizer import CSQNOptimizer, engine_of
from . import common
from .sampling import sample_batches

__all__ = ["CSQNCallback", "sample_batches"]

_ADVICE = (
    "pass one to the Trainer as optimizers=(optimizer, None), or under FSDP2 a function that "
    "makes one as optimizer_cls_and_kwargs=(function, {})"
)


class CSQNCallback(TrainerCallback):
    """Consolidates on the training data when training ends, and on `before` when it begins.

    Give each task's `Trainer` the same `CSQNOptimizer`, and this callback. Under FSDP2,
    where each trainer makes its own optimizer, the callback hands the curvature on.

    Args:
        loss_fn: `loss_fn(model, batch)`. By default it is the trainer's own loss, and for `before`
            `model(**batch).loss`.
        before: Batches of what the model knows already, such as those of `sample_batches`. They
            are consolidated before the first step, unless the optimizer has curvature by then.
        after: Whether to consolidate the new task. It is needed only if another task follows.
        options: Passed to `CSQNOptimizer.consolidate`.
    """

    def __init__(
        self,
        loss_fn: LossFn | None = None,
        *,
        before: Iterable[Any] | None = None,
        after: bool = True,
        **options: Any,
    ) -> None:
        self.reports: list[ConsolidationReport] = []
        self._loss_fn, self._options = loss_fn, common.check_options(options)
        self._before, self._after = before, after
        self._earlier: CSQNOptimizer | None = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if args.deepspeed:
            raise ValueError("CSQNCallback does not work with DeepSpeed; use DDP or FSDP2")
        (optimizer,) = common.find_optimizers([kwargs["optimizer"]], _ADVICE)
        model, members = kwargs["model"], parameters.of_optimizer(optimizer)
        if not any(map(parameters.is_sharded, members)):
            if args.fsdp or os.environ.get("ACCELERATE_USE_FSDP", "").lower() == "true":
                raise ValueError("CSQNCallback does not work with FSDP1; use FSDP2 or DDP")
        else:  # each trainer makes an optimizer of its own
            if self._earlier is not None:
                engine_of(optimizer).inherit(engine_of(self._earlier))
            self._earlier = optimizer
        common.name_model(optimizer, model, self._loss_fn or _trainer_loss())
        common.check_shardable(optimizer, self._options)
        if (trainer := _calling_trainer()) is not None:
            handler = trainer.callback_handler
            others = (c for c in handler.callbacks if not isinstance(c, _Readings))
            handler.callbacks = [_Readings(), *others]
        if self._before is not None and not optimizer.curvature.tasks:
            options = common.with_all_processes(self._options, args.world_size)
            self.reports.append(
                optimizer.consolidate(model, self._before, self._loss_fn, **options)
            )

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if not self._after:
            return
        (optimizer,) = common.find_optimizers([kwargs["optimizer"]], _ADVICE)
        accumulation = args.gradient_accumulation_steps
        read = state.global_step * accumulation
        data = TrainingData(kwargs["train_dataloader"], read or None, accumulation)
        options = common.with_all_processes(self._options, args.world_size)
        loss_fn = self._loss_fn or _trainer_loss()
        self.reports.append(optimizer.consolidate(kwargs["model"], data, loss_fn, **options))


class _Readings(TrainerCallback):
    """Adds to what is logged of a training step. It must come before the callbacks that report."""

    def on_log(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        logs, history = kwargs["logs"], state.log_history
        # A loss that logs by itself may do so on one process, which must not wait for the others.
        if {"loss", "learning_rate"} <= logs.keys():
            found = common.readings(common.find_optimizers([kwargs["optimizer"]], _ADVICE))
            for entry in (logs, *history[-1:]):
                entry.update(found)


def _calling_trainer() -> Trainer | None:
    """The trainer that is calling a callback."""
    owners = (known.get("self") for _, known in last_resort.callers())
    return next((owner for owner in owners if isinstance(owner, Trainer)), None)


def _trainer_loss() -> LossFn | None:
    """`compute_loss` of the calling trainer."""
    if (trainer := _calling_trainer()) is None:
        return None

    def loss(model: nn.Module, batch: Any) -> Tensor:
        # A subclass may log, or collect metrics, in compute_loss.
        quiet = copy.copy(trainer)
        vars(quiet).update(common.copied_containers(vars(trainer)), log=lambda *_, **__: None)
        inputs, counted = quiet._prepare_inputs(batch), {}
        if quiet.compute_loss_func is not None and "labels" in inputs:
            counted["num_items_in_batch"] = (inputs["labels"] != -100).sum().clamp(min=1)
            quiet.args = copy.copy(quiet.args)
            quiet.args.average_tokens_across_devices = False
        with quiet.compute_loss_context_manager():
            return quiet.compute_loss(model, inputs, **counted).mean()

    return loss
