"""When the penalty goes into `.grad` before the step, and for how long it counts as being there."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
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


class OnGradientRead(TorchFunctionMode):
    """Within it, `action` runs just before the first read of a tensor's `.grad`."""

    def __init__(self, action: Callable[[], None]) -> None:
        super().__init__()
        self._action, self._read = action, False
        self.wrote_afterwards = False
        """Whether a tensor was changed in place or assigned to after that, as a step does."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._read:
            in_place = func.__name__.endswith("_") and not func.__name__.endswith("__")
            self.wrote_afterwards |= in_place or func.__name__ == "__set__"
        elif func == Tensor.grad.__get__:  # type: ignore[union-attr]
            self._read = True
            self._action()
        return func(*args, **(kwargs or {}))
