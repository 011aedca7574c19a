"""Catches up with an optimizer whose parameters have changed, with the help of their model."""

from __future__ import annotations

import weakref
from collections.abc import Sequence

from torch import Tensor, nn

from .. import parameters
from . import owners, relinking
from .protection import Protection


class KnownModel:
    """The model that was last consolidated, and which parameters it had then."""

    def __init__(self, model: nn.Module) -> None:
        self.reference, self.ids = weakref.ref(model), set(map(id, model.parameters()))


def catch_up(state: Protection, members: Sequence[Tensor], known: KnownModel | None) -> Protection:
    earlier = set(map(id, state.members))
    newcomers = [p for p in members if id(p) not in earlier]
    if parameters.sharded_successors(state.members, members):
        return state.follow(members)
    if newcomers and relinking.may_apply(state):
        trained = [p for p in members if p.requires_grad]
        for holder in owners.modules_holding(newcomers):
            if (relinked := relinking.relink(state, holder, trained)) is not state:
                state = relinked
                break
    if known is not None and (model := known.reference()) is not None:
        return state.follow(members, known.ids - set(map(id, model.parameters())))
    return state.follow(members, _replaced(state, newcomers))


def _replaced(state: Protection, newcomers: Sequence[Tensor]) -> set[int]:
    """After a resume: the ids of the tensors that a copy has taken the place of. A copy of the same
    shape may also be a second head, so it counts only if no module has the original any more."""
    pairs = [(old, parameters.find_successor(old, newcomers)) for old in state.params]
    copies = [(old, new) for old, new in pairs if new is not None]
    holders = owners.modules_holding(new for _, new in copies) if copies else []
    beside = {id(p) for holder in holders for p in holder.parameters()}
    return {
        id(old)
        for old, new in copies
        if id(old) not in beside and (new.shape != old.shape or not owners.modules_holding([old]))
    }
