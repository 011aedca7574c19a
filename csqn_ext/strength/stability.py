"""The λ past which SGD diverges on the penalty alone."""

from __future__ import annotations

import math
from typing import Any

import torch

from ..tracking.protection import Protection

_POWER_ITERATIONS = 16


class StabilityLimit:
    """SGD is stable on a quadratic while rate · λ · λmax(B) stays under 2, or 2 (1 + momentum)."""

    def __init__(self, state: Protection) -> None:
        self.state = state
        self._eigenvalues: dict[tuple[float, ...], float] = {}

    def strength(self, optimizer: torch.optim.Optimizer) -> float:
        """The largest stable λ at the current learning rates."""
        gains = [_gain(group) for group in optimizer.param_groups]
        if not (largest := max(gains)):
            return math.inf
        shares = tuple(2.0 ** round(math.log2(gain / largest)) if gain else 0.0 for gain in gains)
        if shares not in self._eigenvalues:
            self._eigenvalues[shares] = self._largest_eigenvalue(optimizer, shares)
        load = largest * self._eigenvalues[shares]
        return 1 / load if load > 0 else math.inf

    @torch.no_grad()
    def _largest_eigenvalue(
        self, optimizer: torch.optim.Optimizer, shares: tuple[float, ...]
    ) -> float:
        """The largest eigenvalue of S B S, where S² holds each parameter's relative rate."""
        curvature = self.state.curvature
        pairs = zip(optimizer.param_groups, shares, strict=True)
        roots = {id(p): s**0.5 for group, s in pairs for p in group["params"] if p.requires_grad}

        def scaled(v: torch.Tensor) -> torch.Tensor:
            for part, p in zip(curvature.layout.split(v), self.state.params, strict=True):
                part.mul_(roots.get(id(p), 0.0))
            return v

        start = torch.randn(
            curvature.size, generator=torch.Generator().manual_seed(0), device="cpu"
        )
        v, length = start.to(curvature.like), 0.0
        for _ in range(_POWER_ITERATIONS):
            v = scaled(curvature.times(scaled(v)))
            length = curvature.layout.sum_shards(v.square().sum()).sqrt().item()
            v /= length or 1
        return length


def _gain(group: dict[str, Any]) -> float:
    """The rate, over the most that rate times curvature may be."""
    rate, momentum = float(group["lr"]), group["momentum"]
    if group["nesterov"]:
        return rate * (1 + 2 * momentum) / (2 + 2 * momentum)
    return rate * (1 - group["dampening"] if momentum else 1) / (2 + 2 * momentum)
