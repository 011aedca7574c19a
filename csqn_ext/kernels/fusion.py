"""Reads torch's Adam, AdamW and SGD, so that a kernel can step on their own state."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Adam, AdamW, Optimizer

from .. import torch_internals
from . import records
from .records import Options, Unsupported

# Exact types: a subclass may step differently.
FUSED_OPTIMIZERS = (Adam, AdamW, SGD)

RESIDUAL = "csqn_residual"
"""In a 16-bit parameter's state: what rounding took off its last rotated steps. Rounding the move
entry by entry would turn it out of its free directions."""

_UNFUSED_OPTIONS = ("amsgrad", "maximize", "differentiable", "capturable")


@dataclass(frozen=True, eq=False)
class State:
    """What the optimizer keeps for one parameter."""

    group: int
    first: Tensor | None = None
    second: Tensor | None = None
    counter: Tensor | None = None
    residual: Tensor | None = None
    fused: bool = False
    """Whether torch keeps the counter on the parameter's device."""
    fresh: bool = False
    """Whether SGD's momentum buffer is new."""


class Plan:
    """How an optimizer steps some parameters. It is read once, and after that only checked.

    Reading changes nothing in the optimizer; `commit` does. `rotated` holds parameters' ids.
    """

    def __init__(
        self, optimizer: Optimizer, params: Sequence[Tensor], rotated: Collection[int] = ()
    ) -> None:
        self.optimizer = optimizer
        self.options = _read_options(optimizer)
        """Per group, as they are for the step at hand."""
        self._kinds, self._objects = self._kinds_of_state(), self._held_objects()
        lists = [group["params"] for group in optimizer.param_groups]
        groups = {id(p): i for i, members in enumerate(lists) for p in members}
        if len(groups) != sum(map(len, lists)):
            raise Unsupported("a parameter that is listed twice")
        self._new_state: list[tuple[Tensor, dict[str, Tensor]]] = []
        self.states = {id(p): self._read(p, groups[id(p)], id(p) in rotated) for p in params}
        """By the parameter's id."""
        self.counters = [s.counter for s in self.states.values() if s.counter is not None]
        self._others = [[p for p in members if id(p) not in self.states] for members in lists]

    def renew(self, optimizer: Optimizer) -> bool:
        """Reads the options for another step. False if anything else has changed."""
        if optimizer is not self.optimizer:
            return False
        self.options, objects = _read_options(optimizer), self._held_objects()
        same = len(objects) == len(self._objects) and all(map(operator.is_, objects, self._objects))
        return same and self._kinds == self._kinds_of_state()

    def commit(self, count_step: Callable[[], None] | None = None) -> None:
        """Steps the parameters that the kernel leaves out, then counts the step for the rest."""
        optimizer = self.optimizer
        others = [[p for p in members if p.grad is not None] for members in self._others]
        if any(others):
            everything = [group["params"] for group in optimizer.param_groups]
            try:
                _assign(optimizer, others)
                optimizer.step()
            finally:
                _assign(optimizer, everything)
        for p, state in self._new_state:
            optimizer.state[p].update(state)
        if self._new_state:
            self._objects = []
        if count_step is not None:
            count_step()
        elif self.counters:
            torch_internals.add_to_each(self.counters, 1)
        torch_internals.mark_as_stepped(optimizer)

    def _held_objects(self) -> list[Any]:
        """Every parameter, in its group and as a key, and every tensor of the state."""
        groups, state = self.optimizer.param_groups, self.optimizer.state
        members = itertools.chain.from_iterable((*group["params"], group) for group in groups)
        return [*members, *state, *itertools.chain.from_iterable(map(dict.values, state.values()))]

    def _kinds_of_state(self) -> list[tuple[bool, bool]]:
        groups = self.optimizer.param_groups
        return [(bool(group.get("momentum")), bool(group.get("fused"))) for group in groups]

    def _read(self, p: Tensor, index: int, rotated: bool) -> State:
        """Missing state is made as torch would."""
        group, state = self.optimizer.param_groups[index], self.optimizer.state.get(p) or {}
        new: dict[str, Tensor] = {}
        if isinstance(self.optimizer, SGD):
            if not group["momentum"]:
                return State(index)
            if state.get("momentum_buffer") is not None:
                return State(index, state["momentum_buffer"])
            self._new_state.append((p, {"momentum_buffer": (buffer := torch.zeros_like(p))}))
            return State(index, buffer, fresh=True)
        if not state:
            wide = torch.get_default_dtype() == torch.float64 and not group["fused"]
            dtype, device = torch.float64 if wide else torch.float32, p.device
            new["step"] = torch.zeros((), dtype=dtype, device=device if group["fused"] else "cpu")
            new |= {"exp_avg": torch.zeros_like(p), "exp_avg_sq": torch.zeros_like(p)}
        if (narrow := rotated and p.itemsize == 2) and RESIDUAL not in state:
            new[RESIDUAL] = torch.zeros_like(p)
        if new:
            self._new_state.append((p, new))
        state = {**state, **new}
        tensors = state["exp_avg"], state["exp_avg_sq"], state["step"]
        return State(index, *tensors, state[RESIDUAL] if narrow else None, bool(group["fused"]))


def _assign(optimizer: Optimizer, lists: Sequence[list[Tensor]]) -> None:
    for group, params in zip(optimizer.param_groups, lists, strict=True):
        group["params"] = params


def _read_options(optimizer: Optimizer) -> list[Options]:
    if torch_internals.has_step_hooks(optimizer):
        raise Unsupported("step hooks on the inner optimizer (put them on the wrapper)")
    patched = vars(optimizer).get("step")
    if patched is not None and not torch_internals.is_schedulers_wrapper(patched):
        raise Unsupported("an inner optimizer whose step() has been replaced")
    return [_group_options(type(optimizer), group) for group in optimizer.param_groups]


def _group_options(kind: type, group: dict[str, Any]) -> Options:
    for name in _UNFUSED_OPTIONS:
        if group.get(name):
            raise Unsupported(f"{name}=True")
    if kind is SGD:
        rule = records.NESTEROV if group["nesterov"] and group["momentum"] else records.SGD
        values = (group["lr"], group["momentum"], group["dampening"], 0, group["weight_decay"])
    else:
        rule = records.ADAMW if group.get("decoupled_weight_decay", kind is AdamW) else records.ADAM
        values = (group["lr"], *group["betas"], group["eps"], group["weight_decay"])
    if any(isinstance(value, Tensor) and not value.is_cpu for value in values):
        raise Unsupported("a learning rate or other option that is a tensor on the GPU")
    return Options(rule, *map(float, values))
