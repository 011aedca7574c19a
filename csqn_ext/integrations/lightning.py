"""Lightning: each `Trainer.fit` is one task."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from ..estimation.objective import LossFn
from ..estimation.report import ConsolidationReport
from ..optimizer import CSQNOptimizer, engine_of
from .common import check_options, find_optimizers, with_all_processes

__all__ = ["CSQNCallback"]


class CSQNCallback(Callback):
    """Consolidates on the training data when a fit ends, and hands the curvature to the next fit.

    Return a `CSQNOptimizer` from `configure_optimizers`, and give every trainer this same callback.

    Args:
        loss_fn: `loss_fn(module, batch)`; by default `training_step`, with its logging muted.
        options: Passed to `CSQNOptimizer.consolidate`.
    """

    def __init__(self, loss_fn: LossFn | None = None, **options: Any) -> None:
        self.reports: list[ConsolidationReport] = []
        self._loss_fn, self._options = loss_fn, check_options(options)
        self._optimizers: list[CSQNOptimizer] = []
        self._pending = False

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._loss_fn is None and not pl_module.automatic_optimization:
            raise ValueError("with manual optimization, training_step also steps; pass loss_fn")
        current = find_optimizers(trainer.optimizers, "return one from configure_optimizers")
        for optimizer, earlier in zip(current, self._optimizers, strict=False):
            engine_of(optimizer).inherit(engine_of(earlier))
        self._optimizers = current

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pending = True

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        def loss(module: LightningModule, batch: Any) -> Tensor:
            batch = trainer.strategy.batch_to_device(trainer.precision_plugin.convert_input(batch))
            with trainer.precision_plugin.forward_context():
                return (self._loss_fn or _training_loss)(module, batch)

        options = with_all_processes(self._options, trainer.world_size)
        with _muted(pl_module):
            for optimizer in self._optimizers:
                data = _training_data(trainer)
                self.reports.append(optimizer.consolidate(pl_module, data, loss, **options))
        self._pending = False

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A checkpoint of the last epoch precedes its consolidation, and resuming it trains nothing.
        if self._pending:
            self.on_train_end(trainer, pl_module)

    def state_dict(self) -> dict[str, Any]:
        return {"pending": self._pending}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._pending = state_dict["pending"]


def _training_data(trainer: Trainer) -> Any:
    """Several loaders are combined as they were for training."""
    combined = trainer.fit_loop._combined_loader
    if combined.flattened[0] is trainer.train_dataloader:
        return trainer.train_dataloader
    return (batch for batch, _, _ in combined)


def _training_loss(module: LightningModule, batch: Any) -> Tensor:
    takes_index = len(inspect.signature(module.training_step).parameters) > 1
    output = module.training_step(batch, 0) if takes_index else module.training_step(batch)
    return output["loss"] if isinstance(output, Mapping) else output


@contextlib.contextmanager
def _muted(module: LightningModule) -> Iterator[None]:
    module.log = module.log_dict = lambda *args, **kwargs: None
    try:
        yield
    finally:
        del module.log, module.log_dict
