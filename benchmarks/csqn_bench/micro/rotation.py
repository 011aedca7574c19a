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
from . import peak, timing
from .bases import train_step
from .sampler import random_batches

BATCH, DIRECTIONS, GEMM_SIDE = 64, 64, 1536
RENEWAL_INTERVAL = 128
CASES: dict[str, tuple[Callable[[], nn.Module], tuple[int, int, int]]] = {
    "mlp": (models.mlp, (1, 28, 28)),
    "resnet18": (models.resnet18, (3, 64, 64)),
}

TrainStep = Callable[[nn.Module, torch.optim.Optimizer], object]


def measure(device: torch.device, rounds: int) -> Iterator[list[dict[str, Any]]]:
    rows = []
    for name, (network, shape) in CASES.items():
        torch.manual_seed(0)
        model, data = network().to(device).eval(), random_batches(shape, BATCH, 2, device)
        train = functools.partial(train_step, batch=data[0])
        rows.append({"model": name, **compare(model, torch.optim.Adam, data, train, rounds)})
    yield rows


def operations(model: nn.Module) -> int:
    """Of a step: two rotations, each of two thin products on either side of every layer."""
    total, kinds = 0, (nn.Linear, nn.Conv2d, nn.Embedding)
    layers = {id(m.weight): m for m in model.modules() if isinstance(m, kinds)}  # tied ones once
    for layer in layers.values():
        has_bias = getattr(layer, "bias", None) is not None
        rows, columns = len(layer.weight), layer.weight[0].numel() + has_bias
        total += 2 * 4 * (min(DIRECTIONS, rows) + min(DIRECTIONS, columns)) * rows * columns
    return total


def compare(
    model: nn.Module, kind: type[torch.optim.Adam], old: list[Any], train: TrainStep, rounds: int
) -> dict[str, Any]:
    """Times `train` with a fused optimizer of this kind, and with `auto` around one.

    A median would leave out the rare step that renews the rotated distance. So a step after an edit
    of every weight, which renews it too, is timed apart and counted once per interval.
    """
    twin, device = copy.deepcopy(model), next(model.parameters()).device
    # At this rate no network fits its batch, which would end in subnormal gradients.
    plain = kind(model.parameters(), 1e-7, fused=True)
    ours = CSQNOptimizer.auto(kind(twin.parameters(), 1e-7), directions=DIRECTIONS)
    ours.consolidate(twin, old, progress=False)
    products = peak.contenders(GEMM_SIDE, device)
    contenders: dict[str, Callable[[], object]] = {
        "plain": functools.partial(train, model, plain),
        "auto": functools.partial(train, twin, ours),
        "Adam's step": plain.step,
        "our step": ours.step,
        "after an edit": functools.partial(_edit_and_step, ours),
    }
    times = timing.interleaved(contenders | products, device, rounds)
    renewals = max(times["after an edit"] - times["our step"], 0) / RENEWAL_INTERVAL
    step, fastest = times["our step"] + renewals, min(products, key=times.__getitem__)
    per_ms = 2 * GEMM_SIDE**3 / times[fastest]
    arithmetic = operations(model) / per_ms
    return {
        "backend": ours.backend,
        "plain_ms": times["plain"],
        "auto_over_plain": (times["auto"] + renewals) / times["plain"],
        "adam_step_ms": times["Adam's step"],
        "auto_step_ms": step,
        "after_an_edit_ms": times["after an edit"],
        "auto_GFLOP/s": operations(model) / step / 1e6,
        "gemm": fastest,
        "gemm_GFLOP/s": per_ms / 1e6,
        "arithmetic_ms": arithmetic,
        "step_over_bound": step / (times["Adam's step"] + arithmetic),
        "bound_over_plain": 1 + arithmetic / times["plain"],
    }


def _edit_and_step(optimizer: CSQNOptimizer) -> None:
    for p in optimizer.param_groups[0]["params"]:
        if p.ndim > 1:
            p.data[(0,) * p.ndim].neg_()
    optimizer.step()
