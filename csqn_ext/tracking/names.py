"""The names of a model's parameters, as they are without its wrappers and adapters."""

from __future__ import annotations

import re

from torch import Tensor, nn

from ..torch_internals import COMPILED_CHILD, WRAPPED_CHILDREN

_WRAPPERS = re.compile(
    rf"(?<![^.])({'|'.join(WRAPPED_CHILDREN)}|base_layer|modules_to_save\.[^.]+)\."
)


def unwrapped(model: nn.Module) -> nn.Module:
    """From under DDP, `torch.compile` and PEFT."""
    if isinstance(model, (nn.parallel.DistributedDataParallel, nn.DataParallel)):
        return unwrapped(model.module)
    children = dict(model.named_children())
    if COMPILED_CHILD in children:
        return unwrapped(children[COMPILED_CHILD])
    if any(kind.__module__.startswith("peft.") for kind in type(model).__mro__):
        inner = children.get("base_model") or children.get("model")
        return model if inner is None else unwrapped(inner)
    return model


def plain_name(name: str) -> str:
    return _WRAPPERS.sub("", name)


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    """A tied parameter is there under each of its names. Of the copies that PEFT makes for
    `modules_to_save`, the one that is trained stands for the original."""
    found: dict[str, Tensor] = {}
    for name, p in unwrapped(model).named_parameters(remove_duplicate=False):
        name = plain_name(name)
        if "original_module" not in name.split(".") and (name not in found or p.requires_grad):
            found[name] = p
    return found
