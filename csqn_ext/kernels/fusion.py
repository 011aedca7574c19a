"""Reads torch's Adam, AdamW and SGD, so that a native kernel can step on their own state."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Adam, AdamW, Optimizer

from . import table
from .table import Unsupported

# Exact types: a subclass may step differently.
FUSED_OPTIMIZERS = (Adam, AdamW, SGD)

_UNFUSED_OPTIONS = ("amsgrad", "maximize", "differentiable", "capturable")


class Plan:
    """One fused step. Reading the optimizer changes nothing in it; `commit` does."""

    def __init__(self, optimizer: Optimizer) -> None:
        if optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks:
            raise Unsupported("step hooks on the inner optimizer (put them on the wrapper)")
        patched = vars(optimizer).get("step")
        if patched is not None and not getattr(patched, "_wrapped_by_lr_sched", False):
            raise Unsupported("an inner optimizer whose step() has been replaced")
        self._optimizer = optimizer
        self._groups: dict[int, tuple[dict[str, Any], tuple[Any, ...]]] = {}
        for group in optimizer.param_groups:
            found = group, _group_options(type(optimizer), group)
            self._groups.update(dict.fromkeys(map(id, group["params"]), found))
        if len(self._groups) != sum(len(group["params"]) for group in optimizer.param_groups):
            raise Unsupported("a parameter that is listed twice")
        self._new_state: list[tuple[Tensor, dict[str, Tensor]]] = []
        self._counters: list[Tensor] = []

    def read(self, p: Tensor) -> tuple[Tensor | None, Tensor | None, table.Options]:
        """A parameter's two state tensors and its options. Missing state is made as torch would."""
        group, options = self._groups[id(p)]
        state = self._optimizer.state.get(p)
        if options[0] in (table.SGD, table.NESTEROV):
            if not group["momentum"]:
                return None, None, (*options, 1, 0)
            buffer = state.get("momentum_buffer") if state else None
            if buffer is not None:
                return buffer, None, (*options, 2, 0)
            self._new_state.append((p, {"momentum_buffer": (buffer := torch.zeros_like(p))}))
            return buffer, None, (*options, 1, 0)
        if not state:
            wide = torch.get_default_dtype() == torch.float64 and not group["fused"]
            state = {
                "step": torch.zeros(
                    (),
                    dtype=torch.float64 if wide else torch.float32,
                    device=p.device if group["fused"] else "cpu",
                ),
                "exp_avg": torch.zeros_like(p),
                "exp_avg_sq": torch.zeros_like(p),
            }
            self._new_state.append((p, state))
        step = state["step"]
        self._counters.append(step)
        if step.is_cpu:
            return state["exp_avg"], state["exp_avg_sq"], (*options, step.item() + 1, 0)
        if step.dtype != torch.float32 or step.device != p.device or step.numel() != 1:
            raise Unsupported(f"a step count in {step.dtype} on {step.device}")
        return state["exp_avg"], state["exp_avg_sq"], (*options, 0, step.data_ptr())

    @contextlib.contextmanager
    def tentatively(self) -> Iterator[None]:
        """Forgets what was read meanwhile, if that turns out to be unsupported."""
        states, counters = len(self._new_state), len(self._counters)
        try:
            yield
        except Unsupported:
            del self._new_state[states:], self._counters[counters:]
            raise

    def commit(self, fused: Collection[int]) -> None:
        """Steps the parameters that the kernel leaves out, then counts the step for the rest."""
        optimizer = self._optimizer
        everything = [group["params"] for group in optimizer.param_groups]
        others = [[p for p in ps if id(p) not in fused and p.grad is not None] for ps in everything]
        if any(others):
            try:
                _assign(optimizer, others)
                optimizer.step()
            finally:
                _assign(optimizer, everything)
        for p, state in self._new_state:
            optimizer.state[p].update(state)
        if self._counters:
            torch._foreach_add_(self._counters, 1)
        # A scheduler that was built on the inner optimizer checks this.
        optimizer._opt_called = True  # type: ignore[attr-defined]


def check_disjoint(params: Sequence[Tensor]) -> None:
    """Two threads must never write the same memory."""
    extents = []
    for p in params:
        if p.numel():
            reach = 1 + sum((n - 1) * stride for n, stride in zip(p.shape, p.stride(), strict=True))
            if reach < p.numel():
                raise Unsupported("a parameter whose elements share memory")
            extents.append((p.data_ptr(), p.data_ptr() + reach * p.itemsize))
    if any(end > start for (_, end), (start, _) in itertools.pairwise(sorted(extents))):
        raise Unsupported("parameters that share memory")


def _assign(optimizer: Optimizer, lists: Sequence[list[Tensor]]) -> None:
    for group, params in zip(optimizer.param_groups, lists, strict=True):
        group["params"] = params


def _group_options(kind: type, group: dict[str, Any]) -> tuple[Any, ...]:
    for name in _UNFUSED_OPTIONS:
        if group.get(name):
            raise Unsupported(f"{name}=True")
    if kind is SGD:
        rule = table.NESTEROV if group["nesterov"] and group["momentum"] else table.SGD
        values = (group["lr"], group["momentum"], group["dampening"], 0, group["weight_decay"])
    else:
        rule = table.ADAMW if group.get("decoupled_weight_decay", kind is AdamW) else table.ADAM
        values = (group["lr"], *group["betas"], group["eps"], group["weight_decay"])
    if any(isinstance(value, Tensor) and not value.is_cpu for value in values):
        raise Unsupported("a learning rate or other option that is a tensor on the GPU")
    return (rule, *map(float, values))
