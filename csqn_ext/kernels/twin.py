"""The penalty in plain torch: the specification of the native kernels, and their stand-in."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..curvature.layered import LayerBlock
from ..curvature.low_rank import LowRank
from ..tracking import parameters
from ..tracking.protection import Protection


class Kernel:
    """The penalty's operations, bound to one curvature and its parameters."""

    def __init__(self, state: Protection) -> None:
        self.state = state
        self.curvature = state.curvature
        self.layout = state.curvature.layout
        self.params = state.params
        self._members = set(map(id, state.members))
        self._kinds = self._parameter_kinds()
        self._anchors = self.layout.split(self.curvature.anchor)
        self._low_rank = self.curvature.term(LowRank)
        self._signs = self.curvature.anchor.new_tensor(self._low_rank.signs())
        self._layers = self.curvature.layers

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
        sums = self.layout.sum_shards(self._energy_and_projection())
        energy = sums[0] + (self._signs * sums[1:].square()).sum()
        for layer, moved in self._layer_moves():
            energy += (moved * layer.times(moved)).sum()
        return energy

    @torch.no_grad()
    def add_gradient(self, strength: float) -> None:
        """grad += strength · Bd, on every parameter that is trained."""
        delta = self._delta()
        gradient = self.curvature.diagonal * delta
        with torch.autocast(delta.device.type, enabled=False):
            self._low_rank.add_product(self.layout, delta, gradient)
        for index, part in enumerate(parameters.unflatten(gradient, self.params)):
            self._add_to_gradient(index, part, strength)
        self._add_layer_gradients(strength)

    def fused_step(self, optimizer: Optimizer, strength: float) -> bool:
        """Does `add_gradient` and `optimizer.step()` in one pass, or nothing and returns False."""
        return False

    def _energy_and_projection(self) -> Tensor:
        """dᵀ diag(B0) d followed by u, over this process's coordinates."""
        delta = self._delta()
        with torch.autocast(delta.device.type, enabled=False):
            u = self._low_rank.project(delta)
        return torch.cat([(self.curvature.diagonal * delta.square()).sum()[None], u])

    def _layer_moves(self) -> Iterator[tuple[LayerBlock, Tensor]]:
        for layer in self._layers:
            anchor = layer.matrix.pack(self._anchors)
            yield layer, layer.matrix.pack(self.params).to(anchor.device) - anchor

    @torch.no_grad()
    def _add_layer_gradients(self, strength: float) -> None:
        """A few matrix products per layer, which torch already does as quickly as can be."""
        for layer, moved in self._layer_moves():
            for index, part in layer.matrix.unpack(layer.times(moved), self.layout.shapes):
                self._add_to_gradient(index, part, strength)

    def _add_to_gradient(self, index: int, part: Tensor, strength: float) -> None:
        if self.moves(p := self.params[index]):
            grad = parameters.local(writable_gradient(p))
            grad.add_(part.to(grad.device), alpha=strength)

    def _delta(self) -> Tensor:
        anchor = self.curvature.anchor
        dtype = torch.promote_types(parameters.compute_dtype(self.params), anchor.dtype)
        return parameters.flatten(self.params, dtype).sub_(anchor)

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
