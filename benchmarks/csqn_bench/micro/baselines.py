"""The plain-torch ways to take a penalized Adam step, each written to be as quick as it can be."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


class Baselines:
    """They share one set of parameters and one dense (K, N) matrix, and all use fused Adam."""

    def __init__(
        self, params: Sequence[Tensor], diagonal: Tensor, factor: Tensor, strength: float
    ) -> None:
        self.params, self.diagonal, self.factor, self.strength = params, diagonal, factor, strength
        self.grads = [p.grad for p in params if p.grad is not None]
        self.anchor = torch.cat([p.detach().reshape(-1) for p in params])
        self.adam = torch.optim.Adam(params, fused=True)
        self._delta = torch.empty_like(self.anchor)
        self._deltas, self._anchors = self._split(self._delta), self._split(self.anchor)

    def autograd(self) -> None:
        delta = torch.cat([p.reshape(-1) for p in self.params]) - self.anchor
        energy = (self.diagonal * delta) @ delta + (self.factor @ delta).square().sum()
        (self.strength / 2 * energy).backward()
        self.adam.step()

    @torch.no_grad()
    def two_gemv(self) -> None:
        """Allocates nothing of size N: d is overwritten with B·d."""
        for p, anchor, delta in zip(self.params, self._anchors, self._deltas, strict=True):
            torch.sub(p, anchor, out=delta)
        u = self.factor @ self._delta
        self._delta.mul_(self.diagonal).addmv_(self.factor.T, u)
        torch._foreach_add_(self.grads, self._deltas, alpha=self.strength)
        self.adam.step()

    def compiled(self) -> Callable[[], None]:
        torch.compiler.reset()
        add_gradient = torch.compile(self._add_gradient, fullgraph=True, dynamic=False)

        @torch.no_grad()
        def step() -> None:
            add_gradient()
            self.adam.step()

        return step

    def _add_gradient(self) -> None:
        delta = torch.cat([p.reshape(-1) for p in self.params]) - self.anchor
        product = self.diagonal * delta
        if len(self.factor):
            product = product + (self.factor @ delta) @ self.factor
        for grad, part in zip(self.grads, self._split(product), strict=True):
            grad.add_(part, alpha=self.strength)

    def _split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([p.numel() for p in self.params])
        return [part.view_as(p) for part, p in zip(parts, self.params, strict=True)]
