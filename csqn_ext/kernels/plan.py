"""Reads torch's Adam, AdamW and SGD, so that a kernel can step on their own state."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import LBFGS, SGD, Adam, AdamW, Optimizer

from .. import torch_internals

# Exact types: a subclass may step differently.
FUSED_OPTIMIZERS = (Adam, AdamW, SGD)
ROTATED_OPTIMIZERS = (Adam, AdamW)
INVARIANT_OPTIMIZERS = (SGD, LBFGS)
"""They take the same step in any basis."""

ADAM, ADAMW, PLAIN_SGD, NESTEROV = range(1, 5)
"""The update rules, numbered as in csrc/layout.h."""

_UNFUSED_OPTIONS = ("amsgrad", "maximize", "differentiable", "capturable")


class Unsupported(Exception):
    """Something that a kernel cannot step. The message describes it."""


class Options(NamedTuple):
    """A parameter group's, as in csrc/update.h."""

    kind: int
    rate: float
    beta1: float
    beta2: float
    eps: float
    decay: float

    @property
    def pace(self) -> tuple[float, ...]:
        """What two parameters must have in common to share coordinates."""
        return self.rate, self.beta1, self.beta2, self.eps

    @property
    def shrink(self) -> float:
        """What AdamW's decay multiplies the weights by."""
        return 1 - self.rate * self.decay if self.kind == ADAMW else 1.0


@dataclass(frozen=True, eq=False)
class State:
    """What the optimizer keeps for one parameter."""

    group: int
    first: Tensor | None = None
    second: Tensor | None = None
    counter: Tensor | None = None
    fused: bool = False
    """Whether torch keeps the counter on the parameter's device."""
    fresh: bool = False
    """Whether SGD's momentum buffer is new."""


class Plan:
    """How an optimizer steps some parameters. It is read once, and after that only checked.

    Reading changes nothing in the optimizer; `commit` does.
    """

    def __init__(self, optimizer: Optimizer, params: Sequence[Tensor]) -> None:
        self.optimizer = optimizer
        self.options = _read_options(optimizer)
        """Per group, as they are for the step at hand."""
        self._kinds, self._objects = self._kinds_of_state(), self._held_objects()
        lists = [group["params"] for group in optimizer.param_groups]
        groups = {id(p): i for i, members in enumerate(lists) for p in members}
        if len(groups) != sum(map(len, lists)):
            raise Unsupported("a parameter that is listed twice")
        self._new_state: list[tuple[Tensor, dict[str, Tensor]]] = []
        self.states = {id(p): self._read(p, groups[id(p)]) for p in params}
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

    def _read(self, p: Tensor, index: int) -> State:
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
            self._new_state.append((p, new))
        state = {**state, **new}
        tensors = state["exp_avg"], state["exp_avg_sq"], state["step"]
        return State(index, *tensors, bool(group["fused"]))


def restart_moments(optimizer: Optimizer, params: Iterable[Tensor]) -> None:
    """Moments that were gathered in one basis mean nothing in another. Their tensors stay, because
    `torch.distributed.checkpoint` expects state for all parameters or for none."""
    if type(optimizer) in ROTATED_OPTIMIZERS:
        for p in params:
            if state := optimizer.state.get(p):
                state.update(
                    {k: torch.zeros_like(v) for k, v in state.items() if torch.is_tensor(v)}
                )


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
        rule = NESTEROV if group["nesterov"] and group["momentum"] else PLAIN_SGD
        values = (group["lr"], group["momentum"], group["dampening"], 0, group["weight_decay"])
    else:
        rule = ADAMW if group.get("decoupled_weight_decay", kind is AdamW) else ADAM
        values = (group["lr"], *group["betas"], group["eps"], group["weight_decay"])
    if any(isinstance(value, Tensor) and not value.is_cpu for value in values):
        raise Unsupported("a learning rate or other option that is a tensor on the GPU")
    return Options(rule, *map(float, values))
