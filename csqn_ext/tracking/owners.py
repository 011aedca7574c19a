"""Finds the modules that an optimizer's parameters belong to.

An optimizer is given tensors, and `load_state_dict` no model. Where the model is needed all the
same, it is looked up among the live objects. That takes a fraction of a second, so it is done when
a checkpoint is loaded or the parameters change, and never in an ordinary step.
"""

from __future__ import annotations

import gc
from collections.abc import Iterable

from torch import Tensor, nn

from .. import torch_internals


def modules_holding(params: Iterable[Tensor]) -> list[nn.Module]:
    """Every module that has one of these among its parameters, the largest first."""
    wanted = set(map(id, params))
    modules = [m for m in gc.get_objects() if issubclass(type(m), nn.Module)]
    modules = [m for m in modules if torch_internals.is_built(m)]
    parents: dict[int, list[nn.Module]] = {}
    for module in modules:
        for child in module.children():
            parents.setdefault(id(child), []).append(module)
    pending = [m for m in modules if not wanted.isdisjoint(map(id, m.parameters(recurse=False)))]
    found = {}
    while pending:
        if id(module := pending.pop()) not in found:
            found[id(module)] = module
            pending += parents.get(id(module), ())
    return sorted(found.values(), key=lambda module: -sum(1 for _ in module.modules()))
