"""The penalty in plain torch: the specification of the native kernels, and their stand-in."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..curvature.eigenbasis import Eigenbasis
from ..curvature.layered import LocalBlock
from ..curvature.low_rank import LowRank
from ..tracking import parameters
from ..tracking.protection import Protection
from . import rotation, table
from .fusion import Plan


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
        bases = self.curvature.term(Eigenbasis).layers
        self._rotated_indices = {index for layer in bases for index in layer.indices}
        self._unrotated_layers = [block for block in self._layers if block not in bases]

    @property
    def has_bases(self) -> bool:
        return bool(self._rotated_indices)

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
        with torch.autocast(energy.device.type, enabled=False):
            for layer in self._layers:
                energy += layer.energy(self.params, self._anchors)
        return energy

    def add_gradient(self, strength: float) -> None:
        """grad += strength · Bd, on every parameter that is trained."""
        self._add_flat_gradient(strength)
        self._add_layer_gradients(self._layers, strength)

    @torch.compiler.disable
    @torch.no_grad()
    def rotated_step(self, optimizer: Optimizer, strength: float) -> None:
        """Steps Adam on grad + strength · Bd, in the basis of each layer that has one.

        Raises `table.Unsupported`, with nothing changed, if this optimizer cannot be rotated.
        """
        if type(optimizer) not in rotation.ROTATED_OPTIMIZERS:
            raise table.Unsupported(type(optimizer).__name__)
        plan = Plan(optimizer)
        with torch.autocast(self.curvature.anchor.device.type, enabled=False):
            layers = self._rotated_layers
            read = [[plan.read(p) if self.moves(p) else None for p in r.params] for r in layers]
            self._step_unrotated(plan, strength)
            for layer, found in zip(layers, read, strict=True):
                if any(found):
                    layer.step(found, optimizer.state, strength, self._update_panel)

    def fused_step(self, optimizer: Optimizer, strength: float) -> bool:
        """Does `add_gradient` and `optimizer.step()` in one pass, or nothing and returns False."""
        return False

    def _energy_and_projection(self) -> Tensor:
        """dᵀ diag(B0) d followed by u, over this process's coordinates."""
        delta = self._delta()
        with torch.autocast(delta.device.type, enabled=False):
            u = self._low_rank.project(delta)
        return torch.cat([(self.curvature.diagonal * delta.square()).sum()[None], u])

    @functools.cached_property
    def _rotated_layers(self) -> list[rotation.RotatedLayer]:
        bases, anchor = self.curvature.term(Eigenbasis).layers, self.curvature.anchor
        largest = max(sum(self.params[i].numel() for i in layer.indices) for layer in bases)
        with torch.inference_mode(False), torch.no_grad():
            scratch = anchor.new_empty(4, largest)
            return [rotation.RotatedLayer(b, self.params, self._anchors, scratch) for b in bases]

    @functools.cached_property
    def _rotated_ids(self) -> set[int]:
        return {id(self.params[i]) for i in self._rotated_indices}

    @functools.cached_property
    def _bases_stand_alone(self) -> bool:
        """Whether no other term has a say on the parameters that are rotated."""
        others = {index for layer in self._unrotated_layers for index in layer.indices}
        diagonals = self.layout.split(self.curvature.diagonal)
        shared = (i in others or diagonals[i].any() for i in self._rotated_indices)
        return not self.curvature.rank and not any(shared)

    def _step_unrotated(self, plan: Plan, strength: float) -> None:
        """Adds all other terms to the gradients, and steps the parameters that have no basis."""
        if strength:
            self._add_flat_gradient(strength)
            self._add_layer_gradients(self._unrotated_layers, strength)
        plan.commit(self._rotated_ids)

    def _update_panel(
        self, panel: rotation.Panel, pieces: Sequence[rotation.Piece], strength: float
    ) -> None:
        rotation.reference_update(panel, pieces, strength)

    @torch.no_grad()
    def _add_flat_gradient(self, strength: float) -> None:
        """That of the diagonal and the low-rank term, which the native kernels fuse."""
        delta = self._delta()
        gradient = self.curvature.diagonal * delta
        with torch.autocast(delta.device.type, enabled=False):
            self._low_rank.add_product(self.layout, delta, gradient)
        for index, part in enumerate(parameters.unflatten(gradient, self.params)):
            self._add_to_gradient(index, part, strength)

    @torch.no_grad()
    def _add_layer_gradients(self, layers: Sequence[LocalBlock], strength: float) -> None:
        """A few matrix products per layer, which torch already does as quickly as can be."""
        for layer in layers:
            with torch.autocast(self.curvature.anchor.device.type, enabled=False):
                parts = layer.gradients(self.params, self._anchors)
            for index, part in parts:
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
