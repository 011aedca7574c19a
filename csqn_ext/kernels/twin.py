"""The penalty in plain torch: the specification of the native kernels, and their stand-in."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.optim import Optimizer

from .. import parameters
from ..protection import Protection


class Kernel:
    """The penalty's operations, bound to one curvature and its parameters."""

    def __init__(self, state: Protection) -> None:
        self.state = state
        self.curvature = state.curvature
        self.params = state.params
        self._members = set(map(id, state.members))
        self._kinds = self._parameter_kinds()
        self._signs = self.curvature._signs().to(self.curvature.anchor)

    def serves(self, state: Protection) -> bool:
        """False once `.to()` or the user has changed what this kernel was chosen for."""
        return state is self.state and self._parameter_kinds() == self._kinds

    def moves(self, p: Tensor) -> bool:
        return p.requires_grad and id(p) in self._members

    def trainable(self) -> list[Tensor]:
        return [p for p in self.params if self.moves(p)]

    @torch.no_grad()
    def energy(self) -> Tensor:
        """dᵀBd."""
        delta, u = self._project()
        return (self.curvature.diagonal * delta.square()).sum() + (self._signs * u.square()).sum()

    @torch.no_grad()
    def add_gradient(self, strength: float) -> None:
        """grad += strength · Bd, on every parameter that is trained."""
        delta, u = self._project()
        with torch.autocast(delta.device.type, enabled=False):
            gradient = self.curvature._expand(delta, u).mul_(strength)
        for p, part in zip(self.params, parameters.unflatten(gradient, self.params), strict=True):
            if self.moves(p):
                writable_gradient(p).add_(part.to(p.device))

    def fused_step(self, optimizer: Optimizer, strength: float) -> bool:
        """Does `add_gradient` and `optimizer.step()` in one pass, or nothing and returns False."""
        return False

    def _project(self) -> tuple[Tensor, Tensor]:
        anchor = self.curvature.anchor
        dtype = torch.promote_types(parameters.compute_dtype(self.params), anchor.dtype)
        delta = parameters.flatten(self.params, dtype).sub_(anchor)
        with torch.autocast(delta.device.type, enabled=False):
            return delta, self.curvature._project(delta)

    def _parameter_kinds(self) -> list[tuple[torch.dtype, torch.device]]:
        return [(p.dtype, p.device) for p in self.params]


def writable_gradient(p: Tensor) -> Tensor:
    """`p.grad`, made dense and free of broadcast dimensions, as autograd would leave it."""
    grad = p.grad
    if grad is None:
        p.grad = grad = torch.zeros_like(p, dtype=getattr(p, "grad_dtype", None))
    elif grad.layout != torch.strided:
        p.grad = grad = grad.to_dense()
    elif not grad.is_contiguous() and 0 in grad.stride():
        p.grad = grad = grad.contiguous()
    return grad
