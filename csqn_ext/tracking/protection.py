"""Which tensors are under the penalty, as the user's optimizer and model change."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import parameters
from ..curvature.term import Layout
from ..curvature.total import Curvature

_SHAPE = operator.attrgetter("shape")


@dataclass(frozen=True, eq=False)
class Protection:
    """The curvature and the tensors that it belongs to, so that one assignment replaces both."""

    curvature: Curvature
    params: tuple[Tensor, ...]
    """The tensors behind the curvature's N entries, in order."""
    selection: tuple[Tensor, ...] | None
    """The user's `protect=`."""
    members: tuple[Tensor, ...]
    """The optimizer's parameters when they were last looked at."""

    def follow(self, members: Sequence[Tensor], discarded: Collection[int] = ()) -> Protection:
        """Catches up with parameters that were replaced, reordered, grown or moved.

        `discarded` holds the ids of tensors that have left the model.
        """
        present = set(map(id, members))
        known = set(map(id, (*self.members, *self.params)))
        newcomers = [p for p in parameters.unique(members) if id(p) not in known]
        successors = parameters.sharded_successors(self.members, members)
        for old in parameters.unique((*self.params, *(self.selection or ()))):
            if id(old) in successors or (id(old) in present and id(old) not in discarded):
                continue
            if (new := parameters.find_successor(old, newcomers)) is not None:
                successors[id(old)] = new
                newcomers = [p for p in newcomers if p is not new]

        def renewed(tensors: Iterable[Tensor]) -> tuple[Tensor, ...]:
            return tuple(successors.get(id(p), p) for p in tensors)

        params = renewed(self.params)
        left = set(map(id, params)) & set(map(id, self.members)) - present
        if left:
            warnings.warn(
                f"{len(left)} protected tensors left the optimizer, and no new parameter starts "
                "with a copy of their values. They count as frozen; their curvature is kept.",
                stacklevel=2,
            )
        selection = None if self.selection is None else renewed(self.selection)
        return Protection(self.curvature, params, selection, tuple(members))._covering(params)

    def is_current(self, members: Sequence[Tensor]) -> bool:
        """The quick test, made at every step, that `follow` has nothing to do."""
        return (
            len(members) == len(self.members)
            and all(map(operator.is_, members, self.members))
            and tuple(map(_SHAPE, self.params)) == self.curvature.layout.whole.shapes
            and (not self.params or self.params[0].device == self.curvature.like.device)
        )

    def for_new_task(self) -> Protection:
        """Takes in the parameters that become protected at a consolidation."""
        chosen = self.selection
        if chosen is None:
            chosen = tuple(p for p in self.members if p.requires_grad)
        wanted = parameters.unique((*self.params, *chosen))
        if not any(p.numel() for p in wanted):
            raise ValueError("there is nothing to protect: no parameter requires a gradient")
        return self._covering(wanted)

    def _covering(self, wanted: Sequence[Tensor]) -> Protection:
        """Lays the curvature out over `wanted`: in the optimizer's order, outsiders last."""
        if not wanted:
            return self
        order = {id(p): i for i, p in enumerate(parameters.unique(self.members))}
        params = tuple(sorted(wanted, key=lambda p: order.get(id(p), len(order))))
        index = {id(p): i for i, p in enumerate(self.params)}
        sources = [index.get(id(p)) for p in params]
        curvature, layout = self.curvature, Layout.of(params)
        before = curvature.layout.whole.shapes
        for shape, source in zip(layout.whole.shapes, sources, strict=True):
            if source is not None and not parameters.contains(shape, before[source]):
                raise ValueError(
                    f"protected parameter {source} had shape {tuple(before[source])} and "
                    f"now has {tuple(shape)}; a protected parameter can grow, but not shrink"
                )
        if curvature.like.device != params[0].device:
            curvature = curvature.to(params[0].device)
        if layout != curvature.layout or sources != [*range(len(params))]:
            curvature = curvature.rearranged(layout, sources, params)
        return replace(self, curvature=curvature, params=params)


def start(optimizer: torch.optim.Optimizer, protect: Iterable[Tensor] | None) -> Protection:
    """The state before the first task."""
    members = tuple(parameters.of_optimizer(optimizer))
    if protect is None:
        return Protection(Curvature.empty(), (), None, members)
    if isinstance(protect, Tensor) or not isinstance(protect, Iterable):
        raise TypeError(
            "protect must be an iterable of parameters, such as model.trunk.parameters(); "
            f"got {type(protect).__name__}"
        )
    present = set(map(id, members))
    selection = []
    for i, p in enumerate(protect):
        if not isinstance(p, Tensor):
            raise TypeError(f"protect must hold parameters; item {i} is a {type(p).__name__}")
        if id(p) in present:
            selection.append(p)
        elif p.requires_grad:
            raise ValueError(
                f"protect: item {i}, of shape {tuple(p.shape)}, is not among the optimizer's "
                "parameters; give it to the optimizer, or leave it out"
            )
    if not selection:
        raise ValueError(
            "protect holds none of the optimizer's parameters; is it a spent generator?"
        )
    return Protection(Curvature.empty(), (), tuple(parameters.unique(selection)), members)
