"""The state of a pickled or deep-copied `CSQNOptimizer`: live objects, and the versioned format."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..engine import Engine
from ..tracking import parameters
from . import legacy, state_dict


def encode(engine: Engine) -> dict[str, Any]:
    """Protected tensors that have left the optimizer are listed too, and so keep their identity."""
    state = engine.follow()
    everything = (*state.members, *state.params, *(state.selection or ()))
    outsiders = parameters.unique(everything)[len(parameters.unique(state.members)) :]
    widened = replace(state, members=(*state.members, *outsiders))
    return {
        **state_dict.encode(widened, engine.settings, engine.strength),
        "optimizer": engine.inner,
        "members": state.members,
        "outsiders": outsiders,
        "backend": engine.backend,
        "reduction": engine.settings.reduction,
    }


def decode(stored: dict[str, Any]) -> Engine:
    if "version" not in stored:
        return legacy.engine_from_pickle(stored)
    tensors = (*stored.get("members", ()), *stored.get("outsiders", ()))
    state, settings, strength = state_dict.decode(stored, tensors, stored.get("reduction"))
    state = replace(state, members=stored["members"])
    return Engine(stored["optimizer"], strength, settings, state, stored["backend"])
