"""How far the narrow storage types move the penalty, on curvature from the demo's digits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from csqn_ext import CSQNOptimizer

from .. import demo
from .step import STORAGE


def measure(device: torch.device) -> Iterator[list[dict[str, Any]]]:
    """One estimate of the first task, stored three ways, at the weights after the second task."""
    paper = next(config for config in demo.CONTENDERS if config.method == "csqn-s")
    config = replace(paper, tasks=2, device=str(device))
    experiment = demo.experiment(config)
    model, tasks = experiment.model, iter(experiment)
    next(tasks)
    batches = experiment.scenario.tasks[0].train.load(device).batches(config.batch_size)
    optimizers = {}
    for label, dtype in STORAGE.items():
        optimizers[label] = CSQNOptimizer(torch.optim.SGD(model.parameters()), 1.0, storage=dtype)
        optimizers[label].consolidate(model, batches, generator=torch.Generator().manual_seed(0))
    next(tasks)

    values = {}
    for label, optimizer in optimizers.items():
        optimizer.zero_grad()
        optimizer.apply_penalty()
        gradient = torch.cat([p.grad.reshape(-1) for p in model.parameters() if p.grad is not None])
        values[label] = optimizer.penalty().item(), gradient
    exact_penalty, exact_gradient = values["float32"]
    yield [
        {
            "storage": label,
            "stored_MB": optimizers[label].curvature.nbytes / 1e6,
            "penalty_error": abs(penalty / exact_penalty - 1),
            "gradient_error": ((gradient - exact_gradient).norm() / exact_gradient.norm()).item(),
        }
        for label, (penalty, gradient) in values.items()
    ]
