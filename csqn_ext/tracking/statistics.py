"""The running statistics of normalization layers, which no penalty on parameters can protect."""

from __future__ import annotations

import contextlib
import itertools
import sys
import warnings
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .. import torch_internals
from ..checks import check_count
from ..distributed.team import Team
from . import owners


@dataclass(frozen=True, eq=False)
class Address:
    """How to find a layer again without the model: by the module that has `neighbour` at
    `neighbour_path`, and the layer at `path`."""

    neighbour: Tensor
    neighbour_path: str
    path: str


Layers = dict[nn.Module, Address | None]


@contextlib.contextmanager
def layers_that_run(model: nn.Module, params: Sequence[Tensor], team: Team) -> Iterator[Layers]:
    """The layers with running statistics that a task uses. Another task's are left to learn."""
    found: Layers = {}
    layers = all_layers(model, params)
    ran = {layer for layer in layers if isinstance(layer, torch.jit.ScriptModule)}
    with contextlib.ExitStack() as hooks:
        for layer in layers.keys() - ran:
            hooks.enter_context(layer.register_forward_pre_hook(lambda m, _: ran.add(m)))
        yield found
    anywhere = map(any, zip(*team.gather([layer in ran for layer in layers]), strict=True))
    found.update(itertools.compress(layers.items(), anywhere))


class RunningStatistics:
    """Holds the statistics of the old tasks' layers for as long as it lives, or watches them."""

    def __init__(self, layers: Layers | None = None, hold: bool = False, warned: bool = False):
        self.layers, self.warned = layers or {}, warned
        held = [m for m in self.layers if hold and not isinstance(m, torch.jit.ScriptModule)]
        watched = (layer for layer in self.layers if layer not in held)
        self._means = {m: mean.clone() for m in watched if (mean := _running_mean(m)) is not None}
        hooks = contextlib.ExitStack()
        self.release = weakref.finalize(self, hooks.close)
        """Gives the layers back."""
        for layer in held:
            switch = _ModeSwitch()
            hooks.enter_context(layer.register_forward_pre_hook(switch))
            hooks.enter_context(layer.register_forward_hook(switch, always_call=True))
        if held and torch_internals.COMPILER in sys.modules:
            torch.compiler.reset()  # compiled code does not notice new hooks

    def check(self) -> None:
        """Warns once, when the statistics of a layer that is only watched have moved."""
        for layer, mean in () if self.warned else self._means.items():
            now = _running_mean(layer) if layer.training else None
            if now is not None and not torch.equal(mean.to(now), now):
                self.warned = True
                warnings.warn(
                    f"the running statistics of {type(layer).__name__} are moving to the new task, "
                    "which can erase the old ones at any strength. Pass hold_statistics=True, or "
                    "keep the normalization layers in eval mode",
                    stacklevel=6,
                )
                return

    def encode(self, members: Sequence[Tensor]) -> list[dict[str, Any]]:
        index = {id(p): i for i, p in enumerate(members)}
        return [
            {
                "neighbour": index[id(a.neighbour)],
                "neighbour_path": a.neighbour_path,
                "path": a.path,
            }
            for a in self.layers.values()
            if a is not None and id(a.neighbour) in index
        ]


def decode_addresses(
    stored: Sequence[Mapping[str, Any]], members: Sequence[Tensor]
) -> list[Address]:
    return [
        Address(
            members[check_count("a neighbour", item["neighbour"], 0)],
            str(item["neighbour_path"]),
            str(item["path"]),
        )
        for item in stored
    ]


def find_layers(addresses: Sequence[Address]) -> Layers:
    """The layers of a checkpoint, in the model that its parameters belong to now."""
    found: Layers = {}
    holders = owners.modules_holding(a.neighbour for a in addresses) if addresses else []
    for address in addresses:
        for module in reversed(holders):
            with contextlib.suppress(AttributeError):
                if module.get_parameter(address.neighbour_path) is address.neighbour:
                    layer = module.get_submodule(address.path)
                    if _running_mean(layer) is not None:
                        found[layer] = address
                        break
    if len(found) < len(addresses):
        warnings.warn(
            f"{len(addresses) - len(found)} normalization layers of the checkpoint are not in the "
            "model that this optimizer's parameters belong to, so their statistics are neither "
            "held nor watched. Build the whole model before loading",
            stacklevel=4,
        )
    return found


class _ModeSwitch:
    """A layer's hook before and after `forward`: it runs in eval mode, and keeps its own mode."""

    def __init__(self) -> None:
        self._switched = False

    def __call__(self, layer: nn.Module, args: Any, *output: Any) -> None:
        if not output:
            self._switched, layer.training = layer.training, False
        elif self._switched:
            layer.training = True

    def __reduce__(self) -> Any:
        # A copy of the model is not this optimizer's, and must load without this package. So its
        # hook is a function of the standard library that takes any arguments and does nothing.
        return getattr, (contextlib.nullcontext, "__exit__")


def _running_mean(module: nn.Module) -> Tensor | None:
    return dict(module.named_buffers(recurse=False)).get("running_mean")


def _address(model: nn.Module, path: str, wanted: set[int]) -> Address | None:
    """By the nearest protected parameter."""
    steps = path.split(".") if path else []
    modules = dict(model.named_modules())
    for depth in range(len(steps), -1, -1):
        for name, p in modules[".".join(steps[:depth])].named_parameters():
            if id(p) in wanted:
                return Address(p, name, ".".join(steps[depth:]))
    return None


def all_layers(model: nn.Module, params: Sequence[Tensor]) -> Layers:
    """Every layer with running statistics."""
    wanted = set(map(id, params))
    found = ((path, m) for path, m in model.named_modules() if _running_mean(m) is not None)
    return {layer: _address(model, path, wanted) for path, layer in found}
