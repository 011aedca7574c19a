"""Gradient clipping under `protect`, which scales the penalty down along with the task's gradient.

A `Trainer` clips before the optimizer adds the penalty. A gradient of norm 10 that is clipped to 1
would thus meet a penalty ten times as strong as was measured, and the model would learn little.
"""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from transformers import TrainerCallback

from .. import parameters
from ..optimizer import engine_of
from . import common


class Clipping(TrainerCallback):
    """A trainer does not tell its callbacks the norm. So during each step it gets a copy of its
    arguments with no limit, and this callback clips in its place."""

    def __init__(self, trainer: Any) -> None:
        self._trainer, self._arguments = trainer, None

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._give_back()  # an earlier run may have been interrupted

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._arguments is None and (args.max_grad_norm or 0) > 0:
            self._arguments, self._trainer.args = args, copy.copy(args)
            self._trainer.args.max_grad_norm = math.inf

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._give_back():
            limit = self._trainer.args.max_grad_norm
            norm = torch.nn.utils.clip_grad_norm_(kwargs["model"].parameters(), limit)
            size = parameters.whole(norm).item()
            _set_clipping(kwargs["optimizer"], limit / size if limit < size < math.inf else 1.0)

    def on_optimizer_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        _set_clipping(kwargs["optimizer"], 1.0)  # a gradient scaler may have skipped the step

    def _give_back(self) -> bool:
        """Returns whether the trainer had the copy. What was changed in that, as by a user after an
        interruption, is carried over."""
        if self._arguments is None:
            return False
        changed = dict(vars(self._trainer.args))
        if changed["max_grad_norm"] == math.inf:
            del changed["max_grad_norm"]
        vars(self._arguments).update(changed)
        self._trainer.args, self._arguments = self._arguments, None
        return True


def _set_clipping(optimizer: Any, factor: float) -> None:
    for found in common.find_optimizers([optimizer], "protect(trainer) had given it one"):
        engine_of(found).strength.clipping = factor
