"""Remembers that `.grad` already holds the penalty, until the gradients start afresh."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor
from torch.utils.hooks import RemovableHandle


class AppliedMark:
    """Set by `apply_penalty()`, and normally cleared by `step()` or `zero_grad()`.

    Neither runs when a GradScaler skips the step and the loop calls `model.zero_grad()`. So while
    the mark is set, a hook looks at the gradients as the next backward pass reaches them.
    """

    def __init__(self) -> None:
        self._params: Sequence[Tensor] = ()
        self._hooks: list[RemovableHandle] = []

    def set(self, params: Sequence[Tensor]) -> None:
        self.clear()
        self._params = params
        self._hooks = [p.register_hook(self._before_accumulation) for p in params]

    def clear(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._params, self._hooks = (), []

    def __bool__(self) -> bool:
        return any(p.grad is not None for p in self._params)

    def _before_accumulation(self, _: Tensor) -> None:
        if not any(p.grad is not None and p.grad.any() for p in self._params):
            self._params = ()
