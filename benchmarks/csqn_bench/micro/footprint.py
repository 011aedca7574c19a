"""The memory that `auto` takes beyond AdamW's, for bfloat16 weights."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import nn

from csqn_ext import CSQNOptimizer

from . import language_model, timing

WIDTH = 4096


def measure(device: torch.device) -> Iterator[list[dict[str, Any]]]:
    x, y = torch.randn(64, WIDTH, device=device), torch.randint(WIDTH, (64,), device=device)
    ids = torch.randint(language_model.SHAPE["vocab_size"], (1, 128), device=device)
    cases: dict[str, tuple[Callable[[], nn.Module], list[Any]]] = {
        f"one layer of {WIDTH} × {WIDTH}": (
            functools.partial(nn.Linear, WIDTH, WIDTH),
            [(x.bfloat16(), y)],
        ),
        "SmolLM2-135M's shape": (language_model.network, language_model.old_data(ids)),
    }
    yield [
        {"model": name, **_row(make().to(device, torch.bfloat16), old)}
        for name, (make, old) in cases.items()
    ]


def _row(model: nn.Module, old: list[Any]) -> dict[str, float]:
    """The peak counts all that the first steps and `penalty()` allocate, scratch included."""
    params = list(model.parameters())
    for p in params:
        p.grad = torch.randn_like(p)
    plain = torch.optim.AdamW(params, 1e-5, fused=True)
    ours = CSQNOptimizer.auto(torch.optim.AdamW(params, 1e-5))
    ours.consolidate(model, old, progress=False)
    peaks = [
        timing.peak_allocated(functools.partial(_steps, o), params[0].device) for o in (ours, plain)
    ]
    weights = sum(p.numel() for p in params)
    return {
        "curvature_bytes_per_weight": ours.curvature.nbytes / weights,
        "peak_bytes_per_weight": (ours.curvature.nbytes + peaks[0] - peaks[1]) / weights,
        "checkpoint_bytes_per_weight": (_file_size(ours) - _file_size(plain)) / weights,
    }


def _steps(optimizer: torch.optim.Optimizer) -> None:
    for _ in range(3):
        optimizer.step()
    if isinstance(optimizer, CSQNOptimizer):
        optimizer.penalty()


def _file_size(optimizer: torch.optim.Optimizer) -> int:
    with tempfile.TemporaryDirectory() as folder:
        torch.save(optimizer.state_dict(), path := Path(folder, "optimizer.pt"))
        return path.stat().st_size
