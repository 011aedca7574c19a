"""Finds the tensors that have taken the place of protected ones, and gives them their curvature."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import parameters
from ..curvature.layered import LayerBlock
from .names import Names
from .protection import Protection

_Successors = dict[int, Tensor]
"""By the id of a protected or selected tensor, the one that takes its place."""


def pass_on(
    state: Protection, members: Sequence[Tensor], names: Names | None, in_use: Collection[int]
) -> Protection:
    """The state for an optimizer with these parameters, which may be reordered, grown or new.

    `in_use` holds the ids of all parameters of the known models.
    """
    found = _shards(state.members, members) or _by_values(state, members, in_use)
    origins: dict[int, Tensor] = {}
    if names is not None:
        _add_by_name(found, origins, state, members, names, in_use)
    _keep_layers_whole(found, state)

    def renewed(tensors: Iterable[Tensor]) -> tuple[Tensor, ...]:
        return tuple(parameters.unique(found.get(id(p), p) for p in tensors))

    copies = [p for p in members if id(p) in origins]
    origins |= {id(found[id(p)]): p for p in state.params if id(p) in found}
    selection = state.selection and renewed((*state.selection, *copies))
    state = replace(state, members=tuple(members), selection=selection)
    return state.covering(renewed((*state.params, *copies)), origins)


def _shards(old: Sequence[Tensor], new: Sequence[Tensor]) -> _Successors:
    """`fully_shard` replaces all parameters. Accelerate calls it after the optimizer is made."""
    sharded = all(map(parameters.is_sharded, new)) and not any(map(parameters.is_sharded, old))
    alike = sharded and [p.shape for p in old] == [p.shape for p in new]
    return dict(zip(map(id, old), new, strict=True)) if alike else {}


def _by_values(
    state: Protection, members: Sequence[Tensor], in_use: Collection[int]
) -> _Successors:
    """A new parameter that starts with a copy of one that has left the optimizer or the model, as
    a grown classifier does. A fresh head in the old one's place is another parameter."""
    present, known = set(map(id, members)), set(map(id, (*state.members, *state.params)))
    newcomers = {id(p): p for p in members if id(p) not in known}
    found = {}
    for old in parameters.unique((*state.params, *(state.selection or ()))):
        for key, new in newcomers.items():
            left = id(old) not in present or (id(old) not in in_use and key in in_use)
            if left and _starts_with(new, old):
                found[id(old)] = newcomers.pop(key)
                break
    return found


def _starts_with(new: Tensor, old: Tensor) -> bool:
    if not parameters.contains(new.shape, old.shape) or any(map(parameters.is_sharded, (new, old))):
        return False
    corner = new.detach()[tuple(map(slice, old.shape))]
    return torch.equal(corner, old.detach().to(corner))


def _add_by_name(
    found: _Successors,
    origins: dict[int, Tensor],
    state: Protection,
    members: Sequence[Tensor],
    names: Names,
    in_use: Collection[int],
) -> None:
    """The tensor that now has a protected one's name, if it is PEFT's copy of that, if it is the
    rest of a layer whose weight has a successor, or if the whole model has been replaced.

    Of a tied weight, PEFT copies one use and leaves the other. Such a copy goes into `origins`.
    """
    free = {id(p) for p in members if p.requires_grad}
    free -= set(map(id, (*state.params, *found.values())))
    replaced = not any(id(p) in in_use for p in state.params)
    weights = (names.of(p) or "" for p in found.values() if p.ndim > 1)
    layers = {name.rpartition(".")[0] for name in weights if name}
    for old in state.params:
        current = found.get(id(old), old)
        aliases, name = names.aliases(current), state.names.get(id(old), "")
        if not aliases and (replaced or name.rpartition(".")[0] in layers):
            aliases = [name] if name in names.tensors else []
        namesakes = parameters.unique(names.tensors[alias] for alias in aliases)
        for new in namesakes:
            if id(new) in free and parameters.contains(new.shape, old.shape):
                free.remove(id(new))
                if id(old) in found or any(p is old for p in namesakes):
                    origins[id(new)] = old
                else:
                    found[id(old)] = new


def _keep_layers_whole(found: _Successors, state: Protection) -> None:
    """A block needs one bias entry for each output. Where a weight and its bias have not grown
    alike, a frozen copy of the old bias stands in."""
    shapes = [found.get(id(p), p).shape for p in state.params]
    for block in state.curvature.layers if found else ():
        if isinstance(block, LayerBlock) and (at := block.matrix.bias) is not None:
            outputs, bias = block.matrix.widths(shapes)[0], state.params[at]
            if shapes[at] != (outputs,):
                found[id(bias)] = F.pad(bias.detach(), (0, outputs - len(bias)))
