"""A training step under `auto`, beside plain fused Adam and the time of its arithmetic."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from csqn_ext import CSQNOptimizer

from .. import models
from . import timing
from .bases import train_step
from .sampler import random_batches

BATCH, DIRECTIONS, GEMM_SIDE = 64, 64, 1536
CASES: dict[str, tuple[Callable[[], nn.Module], tuple[int, int, int]]] = {
    "mlp": (models.mlp, (1, 28, 28)),
    "resnet18": (models.resnet18, (3, 64, 64)),
}


def measure(device: torch.device, rounds: int) -> Iterator[list[dict[str, Any]]]:
    yield [_row(name, device, rounds) for name in CASES]


def operations(model: nn.Module) -> int:
    """Of a step: three rotations, each of two thin products on either side of every layer."""
    total = 0
    for layer in model.modules():
        if isinstance(layer, (nn.Linear, nn.Conv2d)):
            rows, columns = len(layer.weight), layer.weight[0].numel() + (layer.bias is not None)
            total += 3 * 4 * (min(DIRECTIONS, rows) + min(DIRECTIONS, columns)) * rows * columns
    return total


def _row(name: str, device: torch.device, rounds: int) -> dict[str, Any]:
    torch.manual_seed(0)
    network, shape = CASES[name]
    model, data = network().to(device).eval(), random_batches(shape, BATCH, 2, device)
    twin = copy.deepcopy(model)
    # At this rate neither network fits its batch, which would end in subnormal gradients.
    plain = torch.optim.Adam(model.parameters(), 1e-7, fused=True)
    ours = CSQNOptimizer.auto(torch.optim.Adam(twin.parameters(), 1e-7), directions=DIRECTIONS)
    ours.consolidate(twin, data, progress=False)
    a, b, out = torch.randn(3, GEMM_SIDE, GEMM_SIDE, device=device)
    contenders: dict[str, Callable[[], object]] = {
        "plain": functools.partial(train_step, model, plain, data[0]),
        "auto": functools.partial(train_step, twin, ours, data[0]),
        "Adam's step": plain.step,
        "our step": ours.step,
        "gemm": functools.partial(torch.mm, a, b, out=out),
    }
    times = timing.interleaved(contenders, device, rounds)
    per_ms = 2 * GEMM_SIDE**3 / times["gemm"]
    arithmetic = operations(model) / per_ms
    return {
        "model": name,
        "plain_ms": times["plain"],
        "auto_over_plain": times["auto"] / times["plain"],
        "adam_step_ms": times["Adam's step"],
        "auto_step_ms": times["our step"],
        "gemm_GFLOP/s": per_ms / 1e6,
        "arithmetic_ms": arithmetic,
        "bound_over_plain": 1 + arithmetic / times["plain"],
    }
