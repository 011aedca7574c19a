"""The curvature, together with the tensors that it acts on."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .. import parameters
from ..curvature.term import Layout
from ..curvature.total import Curvature

_SHAPE, _REQUIRES_GRAD = map(operator.attrgetter, ("shape", "requires_grad"))


@dataclass(frozen=True, eq=False)
class Protection:
    """It never changes, so that one assignment replaces all of it."""

    curvature: Curvature
    params: tuple[Tensor, ...]
    """The protected parameters: the tensors behind the curvature's N entries, in order."""
    selection: tuple[Tensor, ...] | None
    """The user's `protect=`."""
    members: tuple[Tensor, ...]
    """The inner optimizer's parameters when they were last looked at."""
    trains: list[bool] | None = None
    """Per member, whether it required a gradient then. None asks for a new look."""
    names: Mapping[int, str] = field(default_factory=dict)
    """The names of members and protected parameters in their model, by id."""
    waiting: Mapping[str, Tensor | None] = field(default_factory=dict)
    """By name, the frozen parameters without a basis that the old tasks use. Each has a diagonal in
    its own shape, for when it starts to train, or None if its curvature was not estimated."""

    def is_current(self, members: Sequence[Tensor]) -> bool:
        """The quick test, made at every step, that nothing has changed."""
        return (
            list(map(_REQUIRES_GRAD, members)) == self.trains
            and all(map(operator.is_, members, self.members))
            and tuple(map(_SHAPE, self.params)) == self.curvature.layout.whole.shapes
            and (not self.params or self.params[0].device == self.curvature.like.device)
        )

    def trained(self) -> list[Tensor]:
        """The parameters that train, within `protect=`."""
        return [p for p in self.selection or self.members if p.requires_grad]

    def for_new_task(self) -> Protection:
        """Takes in the parameters that become protected at a consolidation."""
        wanted = parameters.unique((*self.params, *(self.selection or self.trained())))
        if not any(p.numel() for p in wanted):
            raise ValueError("there is nothing to protect: no parameter requires a gradient")
        return self.covering(wanted)

    def covering(
        self, wanted: Sequence[Tensor], origins: Mapping[int, Tensor] | None = None
    ) -> Protection:
        """Lays the curvature out over `wanted`: in the optimizer's order, and any others last.

        `origins` has, by a new tensor's id, the protected one whose curvature and anchor it gets.
        Any other new tensor has no curvature, and is anchored where it is.
        """
        if not wanted:
            return self
        order = {id(p): i for i, p in enumerate(parameters.unique(self.members))}
        params = tuple(sorted(wanted, key=lambda p: order.get(id(p), len(order))))
        index = {id(p): i for i, p in enumerate(self.params)}
        sources = [index.get(id((origins or {}).get(id(p), p))) for p in params]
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
