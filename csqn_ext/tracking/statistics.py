"""The running statistics of normalization layers, which no penalty on parameters can protect."""

from __future__ import annotations

import contextlib
import functools
import warnings
import weakref
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook

from .. import last_resort
from ..checks import check_count
from .names import plain_name, unwrapped


@dataclass(frozen=True, eq=False)
class Address:
    """Where a layer is, in terms that a checkpoint can hold: at `path` within the module that has
    the optimizer's parameter `neighbour` at `neighbour_path`."""

    neighbour: Tensor | None = None
    neighbour_path: str = ""
    path: str = ""

    @classmethod
    def of(cls, path: str, modules: Mapping[str, nn.Module], members: set[int]) -> Address:
        """By the nearest of the optimizer's parameters. `modules` has the model's, by path."""
        steps = path.split(".") if path else []
        for depth in range(len(steps), -1, -1):
            for name, p in modules[".".join(steps[:depth])].named_parameters():
                if id(p) in members:
                    return cls(p, name, ".".join(steps[depth:]))
        return cls()

    @classmethod
    def decode(cls, stored: Mapping[str, Any], members: Sequence[Tensor]) -> Address:
        if (index := stored["neighbour"]) is None:
            return cls()
        paths = str(stored["neighbour_path"]), str(stored["path"])
        return cls(members[check_count("a neighbour", index, 0)], *paths)

    def find(self, modules: Iterable[nn.Module]) -> nn.Module | None:
        for module in modules if self.neighbour is not None else ():
            with contextlib.suppress(AttributeError):
                near = module.get_parameter(self.neighbour_path) is self.neighbour
                if near and running_mean(layer := module.get_submodule(self.path)) is not None:
                    return layer
        return None


class RunningStatistics:
    """The old tasks' normalization layers. With `hold` they use and keep their statistics for as
    long as this object lives. Otherwise they are watched, for a warning."""

    def __init__(
        self, layers: Mapping[nn.Module, Address], hold: bool, missing: Sequence[Address] = ()
    ) -> None:
        self.layers: dict[nn.Module, Address] = {}
        self.missing = list(missing)
        """The layers of a checkpoint that have not been found in a model yet."""
        self.warned, self._hold = False, hold
        self._by_name: dict[str, nn.Module] = {}
        self._copied: set[nn.Module] = set()
        """The layers for which a copy under the same name stands in a checkpoint."""
        self._watched: dict[nn.Module, Tensor] = {}
        self._hooks = contextlib.ExitStack()
        self.release = weakref.finalize(self, self._hooks.close)
        """Lets the layers update their statistics again."""
        for layer, address in layers.items():
            self._add(layer, address)
        if layers or missing:
            _alive().add(self)
            if hold:
                last_resort.recompile()

    def with_layers(self, layers: Iterable[nn.Module], hold: bool) -> RunningStatistics:
        """A new object for these layers too, which goes on where this one is."""
        new = RunningStatistics(self.layers | dict.fromkeys(layers, Address()), hold, self.missing)
        new.warned, new._by_name, new._copied = self.warned, dict(self._by_name), self._copied
        return new

    def update(self, model: nn.Module, members: Sequence[Tensor]) -> None:
        """Finds the missing layers in this model, and the copies of known ones that have taken
        their names. Each gets an address among `members`, the optimizer's parameters."""
        if not self.layers and not self.missing:
            return
        modules, present = dict(unwrapped(model).named_modules()), set(map(id, members))
        for address in list(self.missing):
            if (layer := address.find(model.modules())) is not None:
                self._add(layer, address)
                self.missing.remove(address)
        names = {path: plain_name(f"{path}.") for path in modules}
        for path, layer in modules.items():
            if layer in self.layers:
                self._by_name.setdefault(names[path], layer)
        for path, layer in modules.items():
            namesake = self._by_name.get(names[path], layer)
            if namesake is not layer and _same_statistics(layer, namesake):
                self._add(layer, Address())
                self._by_name[names[path]] = layer
                self._copied = self._copied - {layer} | {namesake}
            if layer in self.layers:
                address = Address.of(path, modules, present)
                self.layers[layer] = self.layers[layer] if address.neighbour is None else address

    def search(self, members: Sequence[Tensor]) -> None:
        """The last resort for the missing layers, once a forward pass has run without them."""
        count = len(self.missing)
        for model in last_resort.modules_holding(members):
            if self.missing:
                self.update(model, members)
        outcome = "neither held nor watched" if self.missing else "held only from now on"
        self.missing.clear()
        warnings.warn(
            f"no forward pass has shown {count} normalization layers of the checkpoint, so their "
            f"statistics are {outcome}. Pass model= to the optimizer, with all of its layers",
            stacklevel=6,
        )

    def check(self) -> None:
        """Warns once, when the statistics of a layer that is only watched have moved."""
        for layer, mean in () if self.warned else self._watched.items():
            now = running_mean(layer) if layer.training else None
            if now is not None and not torch.equal(mean.to(now), now):
                self.warned = True
                warnings.warn(
                    f"the running statistics of {type(layer).__name__} are moving to the new task, "
                    "which can erase the old ones at any strength. Pass hold_statistics=True, or "
                    "keep the normalization layers in eval mode",
                    stacklevel=7,
                )
                return

    def encode(self, members: Sequence[Tensor]) -> list[dict[str, Any]]:
        index = {id(p): i for i, p in enumerate(members)}
        addresses = [a for m, a in self.layers.items() if m not in self._copied] + self.missing
        return [vars(a) | {"neighbour": index.get(id(a.neighbour))} for a in addresses]

    def _add(self, layer: nn.Module, address: Address) -> None:
        if layer in self.layers or (mean := running_mean(layer)) is None:
            return
        self.layers[layer] = address
        if self._hold and not isinstance(layer, torch.jit.ScriptModule):
            switch = _EvalDuringForward()
            self._hooks.enter_context(layer.register_forward_pre_hook(switch))
            self._hooks.enter_context(layer.register_forward_hook(switch, always_call=True))
        else:
            self._watched[layer] = mean.clone()

    def _on_replaced(self, old: nn.Module, new: nn.Module) -> None:
        if self.release.alive and old in self.layers and _same_statistics(new, old):
            self._add(new, self.layers.pop(old))


@functools.cache
def _alive() -> weakref.WeakSet[RunningStatistics]:
    """The objects to tell when a layer is replaced, as by `convert_sync_batchnorm`. One hook serves
    them all and stays: removing it in a finalizer could interrupt torch's loop over the hooks."""

    def hook(parent: nn.Module, name: str, new: nn.Module | None) -> None:
        if found and new is not None and running_mean(new) is not None:
            old = dict(parent.named_children()).get(name, new)
            for statistics in list(found) if old is not new else ():
                statistics._on_replaced(old, new)

    found: weakref.WeakSet[RunningStatistics] = weakref.WeakSet()
    register_module_module_registration_hook(hook)
    return found


class _EvalDuringForward(last_resort.LeftOutOfCopies):
    """A layer's hook before and after `forward`: it runs in eval mode, and keeps its own mode."""

    def __init__(self) -> None:
        self._switched = False

    def __call__(self, layer: nn.Module, args: Any, *output: Any) -> None:
        if not output:
            self._switched, layer.training = layer.training, False
        elif self._switched:
            layer.training = True


def running_mean(module: nn.Module) -> Tensor | None:
    return dict(module.named_buffers(recurse=False)).get("running_mean")


def _same_statistics(first: nn.Module, second: nn.Module) -> bool:
    a, b = running_mean(first), running_mean(second)
    return a is not None and b is not None and torch.equal(a, b.to(a))
