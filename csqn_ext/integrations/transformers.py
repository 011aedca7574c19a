"""Hugging Face Transformers: `protect(trainer)`, and a callback for a sequence of tasks."""

from __future__ import annotations

import inspect
import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset
from transformers import Trainer, TrainerCallback

from .. import last_resort, parameters
from ..estimation.data.batches import TrainingData
from ..estimation.objective import LossFn
from ..estimation.report import ConsolidationReport
from ..optimizer import CSQNOptimizer, engine_of
from ..tracking.models import count_held
from ..tracking.names import unwrapped
from . import common, trainer_loss
from .sampling import can_sample, positions_of, sample_batches

__all__ = ["CSQNCallback", "protect", "sample_batches"]

SAMPLES, ESTIMATED, CHATS, LENGTH = 256, 96, 0.75, 64
"""`protect` samples and keeps so many texts, and estimates the curvature on the first so many. Of a
chat model's, this share are chats. The others are passages of so many tokens."""

_ADVICE = (
    "call protect(trainer), or pass one to the Trainer as optimizers=(optimizer, None), or under "
    "FSDP2 a function that makes one as optimizer_cls_and_kwargs=(function, {})"
)


def protect(trainer: Trainer, old: Any = None, **options: Any) -> CSQNCallback:
    """Makes a trainer keep what its model can do now. Call it once, before `train()`.

    It wraps the trainer's own optimizer in `CSQNOptimizer.auto`. The curvature is estimated when
    training begins, unless that resumes from a checkpoint.

    Args:
        trainer: A `Trainer`, or one of its subclasses, such as TRL's and sentence-transformers'.
        old: Batches of what the model knows, or a data set for the trainer's collator. A causal
            language model needs none: it samples its own, and those are kept.
        options: Arguments of `CSQNOptimizer.auto` and of `consolidate`, such as `keep`, `outputs`,
            `max_drift` or `strength`; and `after=True`, to consolidate the new task too.

    Returns:
        The callback that was added, whose `reports` has each consolidation's.
    """
    if not isinstance(trainer, Trainer):
        raise TypeError(f"protect takes a transformers.Trainer; got {type(trainer).__name__}")
    _check_supported(trainer.args)
    if any(isinstance(c, CSQNCallback) for c in trainer.callback_handler.callbacks):
        raise ValueError("this trainer is protected already")
    if trainer.model_init is not None:
        raise ValueError("protect does not work with model_init; pass the model itself")
    if old is None and not can_sample(unwrapped(trainer.model)):
        raise ValueError(
            f"{type(unwrapped(trainer.model)).__name__} is no causal language model, so it cannot "
            "sample its own old data. Pass old=: batches, or a data set, like those it should keep"
        )
    names = inspect.signature(CSQNOptimizer).parameters.keys() - {"optimizer", "model"}
    settings = {name: options.pop(name) for name in names & options.keys()}
    callback = _Protecting(trainer, old, **{"after": False, **options})
    given = trainer.optimizer
    trainer.create_optimizer()
    try:
        trainer.optimizer = _wrapped(trainer, settings)
    except BaseException:
        trainer.optimizer = given
        raise
    trainer.add_callback(callback)
    return callback


class CSQNCallback(TrainerCallback):
    """Consolidates on the training data when training ends, and on `before` when it begins.

    Give each task's `Trainer` the same `CSQNOptimizer`, and this callback. Under FSDP2,
    where each trainer makes its own optimizer, the callback hands the curvature on.

    Args:
        loss_fn: `loss_fn(model, batch)`. By default it is the trainer's own loss.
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
        if loss_fn is not None and options.get("outputs") is not None:
            raise ValueError("outputs takes the place of loss_fn; pass only one of them")
        self._before, self._after = before, after
        self._earlier: CSQNOptimizer | None = None

    def on_init_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        make, options = getattr(trainer := self._trainer(), "optimizer_cls_and_kwargs", None) or (
            0,
            0,
        )
        if inspect.isfunction(make) and inspect.signature(make).parameters:
            trainer.optimizer_cls_and_kwargs = _as_class(make), options

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        _check_supported(args)
        (optimizer,) = common.find_optimizers([kwargs["optimizer"]], _ADVICE)
        model, members, trainer = (
            kwargs["model"],
            parameters.of_optimizer(optimizer),
            self._trainer(),
        )
        if not count_held(model, [p for p in members if p.requires_grad]):
            raise ValueError(
                "the optimizer holds none of the parameters that train. With peft_config=, the "
                "trainer adds its adapters after your optimizer was made: use protect(trainer), or "
                "call get_peft_model before you make the optimizer"
            )
        if any(map(parameters.is_sharded, members)):  # each trainer makes an optimizer of its own
            if self._earlier is not None:
                engine_of(optimizer).inherit(engine_of(self._earlier))
            self._earlier = optimizer
        elif args.fsdp or os.environ.get("ACCELERATE_USE_FSDP", "").lower() == "true":
            raise ValueError("CSQNCallback does not work with FSDP1; use FSDP2 or DDP")
        loss_fn = self._loss(trainer, trainer_loss.of_old_data)
        training = self._loss(trainer, trainer_loss.of_training)
        common.name_model(optimizer, model, [loss_fn, training], self._options.get("outputs"))
        common.check_shardable(optimizer, self._options)
        options = common.with_all_processes(self._options, args.world_size)
        if trainer is not None:
            handler = trainer.callback_handler
            others = (c for c in handler.callbacks if not isinstance(c, _Readings))
            handler.callbacks = [_Readings(), *others]
            if self._after and not isinstance(trainer.train_dataset, IterableDataset):
                common.rehearse(optimizer, model, trainer.get_train_dataloader, training, options)
        if not optimizer.curvature.tasks:
            self._consolidate_before(optimizer, model, loss_fn, options)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if not self._after:
            return
        (optimizer,) = common.find_optimizers([kwargs["optimizer"]], _ADVICE)
        accumulation = args.gradient_accumulation_steps
        read = state.global_step * accumulation
        data = TrainingData(kwargs["train_dataloader"], read or None, accumulation)
        options = common.with_all_processes(self._options, args.world_size)
        loss_fn = self._loss(self._trainer(), trainer_loss.of_training)
        self.reports.append(optimizer.consolidate(kwargs["model"], data, loss_fn, **options))

    def _trainer(self) -> Any:
        """The trainer that is calling this callback, if any."""
        owners = (known.get("self") for _, known in last_resort.callers())
        return next((owner for owner in owners if isinstance(owner, Trainer)), None)

    def _loss(self, trainer: Any, of: Callable[[Any], LossFn]) -> LossFn | None:
        if self._options.get("outputs") is not None:
            return None
        return self._loss_fn or (None if trainer is None else of(trainer))

    def _consolidate_before(
        self, optimizer: CSQNOptimizer, model: Any, loss_fn: LossFn | None, options: dict[str, Any]
    ) -> None:
        if self._before is not None:
            self.reports.append(optimizer.consolidate(model, self._before, loss_fn, **options))


class _Protecting(CSQNCallback):
    """The callback of `protect`, which has been given its trainer."""

    def __init__(self, trainer: Trainer, old: Any, **options: Any) -> None:
        super().__init__(before=old, **options)
        self._given = trainer
        if old is not None and _is_data_set(old, trainer.train_dataset):
            self._before = trainer.get_test_dataloader(old)

    def _trainer(self) -> Any:
        return self._given

    def _consolidate_before(
        self, optimizer: CSQNOptimizer, model: Any, loss_fn: LossFn | None, options: dict[str, Any]
    ) -> None:
        args, first = self._given.args, self._given.is_world_process_zero()
        options = {"progress": first and not args.disable_tqdm, **options}
        if self._before is not None:
            report = optimizer.consolidate(model, self._before, loss_fn, **options)
        else:
            options = {"keep": SAMPLES, "max_samples": ESTIMATED, **options}
            old = self._sample(model, max(SAMPLES, options["keep"]), options["progress"])
            report = common.consolidate_keeping_from(old, optimizer, model, loss_fn, options)
        self.reports.append(report)
        if first:
            kept = (
                f", and checkpoints hold up to {keep} samples"
                if (keep := options.get("keep"))
                else ""
            )
            covered = sum(kind != "none" for kind in report.coverage.values())
            print(
                f"csqn-ext protects {covered} of {len(report.coverage)} trained tensors, from "
                f"{report.samples} samples in {report.seconds:.0f} s{kept}."
            )

    def _sample(self, model: Any, samples: int, progress: bool) -> list[Any]:
        """This process's share. The draws of training itself stay as they would have been."""
        args, tokenizer = self._given.args, self._given.processing_class
        with self._given.accelerator.autocast():
            return sample_batches(
                model,
                tokenizer,
                samples=math.ceil(samples / args.world_size),
                length=min(LENGTH, positions_of(unwrapped(model))),
                batch_size=min(4, args.per_device_train_batch_size),
                generator=torch.Generator().manual_seed(args.seed + args.process_index),
                progress=progress,
                chats=CHATS if getattr(tokenizer, "chat_template", None) else 0,
            )


class _Readings(TrainerCallback):
    """Adds to what is logged of a training step. It must come before the callbacks that report."""

    def on_log(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        logs, history = kwargs["logs"], state.log_history
        # A loss that logs by itself may do so on one process, which must not wait for the others.
        if {"loss", "learning_rate"} <= logs.keys():
            found = common.readings(common.find_optimizers([kwargs["optimizer"]], _ADVICE))
            for entry in (logs, *history[-1:]):
                entry.update(found)


def _check_supported(args: Any) -> None:
    if args.deepspeed:
        raise ValueError("csqn-ext does not work with DeepSpeed; use DDP or FSDP2")
    if any(
        word in (name := str(getattr(args.optim, "value", args.optim)))
        for word in ("lomo", "layerwise")
    ):
        raise ValueError(f"optim={name!r} steps in the backward pass, before any penalty is added")


def _wrapped(trainer: Any, settings: Mapping[str, Any]) -> torch.optim.Optimizer:
    """The trainer's optimizer within ours. After a `train()`, Accelerate's is around it."""
    optimizer = trainer.optimizer
    while not isinstance(optimizer, CSQNOptimizer) and hasattr(optimizer, "accelerator_state"):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, CSQNOptimizer):
        return CSQNOptimizer.auto(optimizer, model=trainer.model, **settings)
    if settings:
        raise ValueError(f"the trainer has a CSQNOptimizer already; pass {min(settings)} to that")
    return optimizer


def _is_data_set(old: Any, training: Any) -> bool:
    """Whether it holds single samples, and not batches."""
    if isinstance(old, Dataset) or hasattr(old, "column_names"):
        return True
    if isinstance(old, DataLoader) or not isinstance(old, Sequence) or training is None:
        return False
    for item, row in itertools.islice(zip(old, training, strict=False), 1):
        if isinstance(item, Mapping) and isinstance(row, Mapping):
            return all(
                _depth(item[key]) == _depth(row[key]) for key in item.keys() & row.keys()
            ) and bool(item.keys() & row.keys())
    return False


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list) and value else getattr(value, "ndim", 0)


def _as_class(make: Callable[..., Any]) -> type:
    """Transformers 5 passes the parameters only to a subclass of `Optimizer`."""
    new = lambda _, *args, **kwargs: make(*args, **kwargs)  # noqa: E731
    return type(make.__name__, (torch.optim.Optimizer,), {"__new__": new})
