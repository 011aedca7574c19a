"""The modules that an optimizer knows its parameters to belong to."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from .. import last_resort
from .names import Names


class KnownModels:
    """Those that the user has named, and those that a forward pass has shown; the latest first.
    There are several if each task has its own network around a shared trunk."""

    def __init__(self) -> None:
        self._models: list[nn.Module] = []
        self._hooks = contextlib.ExitStack()
        self.watching = False
        weakref.finalize(self, self._hooks.close)

    def __iter__(self) -> Iterator[nn.Module]:
        return iter(self._models)

    def add(self, model: nn.Module, members: Sequence[Tensor]) -> None:
        """Forgets those that have none of `members`, the optimizer's parameters."""
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}")
        others = (m for m in self._models if m is not model and count_held(m, members))
        self._models = [model, *others]

    def best(self, members: Sequence[Tensor]) -> nn.Module | None:
        """The one with the most of the members that train; None if none has any."""
        trained = [p for p in members if p.requires_grad] or members
        model = max(self._models, key=lambda m: count_held(m, trained), default=None)
        return model if model is not None and count_held(model, trained) else None

    def search(self, members: Sequence[Tensor], names: set[str]) -> None:
        """The last resort. Prefers a module that has these names, and then the most members."""
        found = sorted(last_resort.modules_holding(members), key=lambda m: -count_held(m, members))
        for model in [m for m in found if names <= Names(m).tensors.keys()][:1] or found[:1]:
            self.add(model, members)

    def watch(self, members: Sequence[Tensor], on_seen: Callable[[nn.Module], bool]) -> None:
        """Passes each outermost module that is called, and that has any of `members`, to the
        method `on_seen`, until that returns True. The hook does not keep its object alive."""
        notify: weakref.WeakMethod = weakref.WeakMethod(on_seen)
        seen: weakref.WeakSet[nn.Module] = weakref.WeakSet()

        @torch.compiler.assume_constant_result  # so it runs while a compiled function is traced
        def look(module: nn.Module) -> bool:
            if module in seen:
                return False
            seen.update(module.modules())
            return bool(count_held(module, members) and (method := notify()) and method(module))

        def hook(module: nn.Module, _: object) -> None:
            if look(module) and not torch.compiler.is_compiling():
                hooks.close()

        hooks = self._hooks
        self.stop_watching()
        self._hooks.enter_context(register_module_forward_pre_hook(hook))
        self.watching = True

    def stop_watching(self) -> None:
        self._hooks.close()
        self.watching = False


def count_held(model: nn.Module, params: Sequence[Tensor]) -> int:
    """How many of these are among the model's parameters."""
    return len(set(map(id, params)).intersection(map(id, model.parameters())))


def check_not_offloaded(model: nn.Module) -> None:
    """Accelerate leaves an offloaded weight on the meta device, and loads it for each use."""
    if names := [name for name, p in model.named_parameters() if p.is_meta]:
        raise ValueError(
            f"{len(names)} weights, such as {names[0]}, are on the meta device, as offloaded ones "
            "are, and so cannot be protected. Use a device_map without 'disk' and 'cpu', or "
            "quantize the model so that it fits"
        )
