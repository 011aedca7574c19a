"""What the callbacks share."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from typing import Any

import torch

from ..optimizer import CSQNOptimizer


def check_options(options: dict[str, Any]) -> dict[str, Any]:
    """Refuses a misspelt option of `consolidate` now, and not after the task has been trained."""
    inspect.signature(CSQNOptimizer.consolidate).bind(None, None, None, **options)
    return options


def with_all_processes(options: dict[str, Any], world_size: int) -> dict[str, Any]:
    """Trainers hand their callbacks the model from under its DDP wrapper."""
    return (
        {"process_group": torch.distributed.group.WORLD, **options} if world_size > 1 else options
    )


def find_optimizers(optimizers: Iterable[Any], advice: str) -> list[CSQNOptimizer]:
    """Ours among a trainer's optimizers, from under Accelerate's wrapper if need be."""
    found = []
    for optimizer in optimizers:
        while optimizer is not None and not isinstance(optimizer, CSQNOptimizer):
            optimizer = getattr(optimizer, "optimizer", None)
        if optimizer is not None:
            found.append(optimizer)
    if not found:
        raise TypeError(f"CSQNCallback needs a CSQNOptimizer; {advice}")
    return found
