"""The host's work per step: on tensors so small that their arithmetic takes no time."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from csqn_ext import CSQNOptimizer

from . import timing

LAYERS, WIDTH = 150, 4
REFERENCE = "fused Adam"


def measure(device: torch.device, rounds: int) -> Iterator[list[dict[str, Any]]]:
    """After `zero_grad()` gradients have new addresses. Assigning them is timed, and taken off."""
    torch.manual_seed(0)
    optimizers = {name: _optimizer(name, device) for name in (REFERENCE, "EWC", "K = 20", "auto")}
    contenders: dict[str, Callable[[], object]] = {}
    for name, optimizer in optimizers.items():
        params = optimizer.param_groups[0]["params"]
        turns = itertools.cycle([[torch.randn_like(p) for p in params] for _ in range(2)])
        _assign(params, turns)
        contenders[name] = optimizer.step
        contenders[f"{name}, moved"] = functools.partial(_assign, params, turns, optimizer.step)
    contenders["assigning"] = functools.partial(_assign, params, turns)
    times = timing.interleaved(contenders, device, rounds)
    moved = {name: times[f"{name}, moved"] - times["assigning"] for name in optimizers}
    yield [
        {
            "method": name,
            "tensors": 2 * LAYERS,
            "µs_per_tensor": 1e3 * times[name] / (2 * LAYERS),
            "over_fused_adam": times[name] / times[REFERENCE],
            "with_new_gradients": moved[name] / moved[REFERENCE],
        }
        for name in optimizers
    ]


class _Branches(nn.ModuleList):
    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([layer(x) for layer in self]).mean(0)


def _optimizer(name: str, device: torch.device) -> torch.optim.Optimizer:
    model = _Branches(nn.Linear(WIDTH, WIDTH) for _ in range(LAYERS)).to(device)
    if name == REFERENCE:
        return torch.optim.Adam(model.parameters(), fused=True)
    inner = torch.optim.Adam(model.parameters())
    if name == "auto":
        optimizer = CSQNOptimizer.auto(inner)
        batch = torch.randn(16, WIDTH, device=device), torch.randint(WIDTH, (16,), device=device)
        optimizer.consolidate(model, [batch], progress=False)
    else:
        optimizer, size = CSQNOptimizer(inner, 1.0), sum(p.numel() for p in model.parameters())
        factor = None if name == "EWC" else torch.randn(20, size) / size**0.5
        optimizer.add_task(torch.rand(size), factor)
    return optimizer


def _assign(
    params: Sequence[Tensor],
    turns: Iterator[Sequence[Tensor]],
    then: Callable[[], object] = lambda: None,
) -> None:
    for p, grad in zip(params, next(turns), strict=True):
        p.grad = grad
    then()
