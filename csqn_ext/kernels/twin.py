"""The penalty in plain torch: the specification of the native kernels, and their stand-in."""

from __future__ import annotations

import contextlib
import functools
import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .. import precision
from ..curvature.eigenbasis import Eigenbasis, EigenFactors
from ..curvature.layered import LayeredTerm, LocalBlock
from ..curvature.low_rank import LowRank
from ..tracking import parameters
from ..tracking.protection import Protection
from . import rotation
from .fusion import Plan
from .panels import Panel, arrange
from .records import Unsupported

_DTYPE, _REQUIRES_GRAD = map(operator.attrgetter, ("dtype", "requires_grad"))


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
        self._bases = self.curvature.term(Eigenbasis).layers
        self._rotated_indices = {index for layer in self._bases for index in layer.indices}
        self._pulled = [self.params[i] for layer in self.curvature.layers for i in layer.indices]
        self._planned: tuple[object, Plan] | None = None
        self._resting: list[Tensor] = []
        self._arranged: tuple[list[EigenFactors], list[tuple[Panel, bool]], list[Panel]] | None = (
            None
        )

    def serves(self, state: Protection) -> bool:
        """False once `.to()` or the user has changed what this kernel was chosen for."""
        return state is self.state and self._parameter_kinds() == self._kinds

    def moves(self, p: Tensor) -> bool:
        return p.requires_grad and id(p) in self._members

    def trainable(self) -> list[Tensor]:
        return [p for p in self.params if self.moves(p)]

    @torch.compiler.disable
    def energy(self) -> Tensor:
        """dᵀBd."""
        with self._exactly():
            sums = self._energy_and_projection()
            if self._bases:
                sums[0] += rotation.energy(self._panels, self.params, self._anchors)
            sums = self.layout.sum_shards(sums)
            energy = sums[0] + (self._signs * sums[1:].square()).sum()
            params = self._whole_params()
            for layer in self._unrotated_layers:
                energy += layer.energy(params, self._anchors)
        return energy

    def add_gradient(self, strength: float) -> None:
        """grad += strength · Bd, on every parameter that is trained."""
        self._add_flat_gradient(strength)
        self._add_layer_gradients(strength)

    @torch.compiler.disable
    def rotated_step(self, optimizer: Optimizer, strength: float) -> None:
        """Steps Adam on grad + strength · Bd, in the basis of each layer that has one.

        Raises `Unsupported`, with nothing changed, if this optimizer cannot be rotated.
        """
        if type(optimizer) not in rotation.ROTATED_OPTIMIZERS:
            raise Unsupported(type(optimizer).__name__)
        with self._exactly():
            with_flat = self._fuses_with_bases(strength)
            plan = self._plan(optimizer, everything=with_flat)
            panels, apart = self._arrangement(plan)
            if strength:
                self._add_layer_gradients(strength, apart)
                if not with_flat:
                    self._add_flat_gradient(strength)
            self._step_panels(plan, panels, strength, with_flat)

    def fused_step(self, optimizer: Optimizer, strength: float) -> bool:
        """Does `add_gradient` and `optimizer.step()` in one pass, or nothing and returns False."""
        return False

    def _fuses_with_bases(self, strength: float) -> bool:
        """Whether `_step_panels` is to take the diagonal term and its parameters too."""
        return False

    def _step_panels(
        self, plan: Plan, panels: Sequence[tuple[Panel, bool]], strength: float, with_flat: bool
    ) -> None:
        """Each panel comes with whether its penalty is still to be added."""
        if with_flat:
            self._add_flat_gradient(strength)
            plan = Plan(plan.optimizer, self._stepped(False), self._rotated_ids)
        plan.commit()
        for panel, penalized in panels:
            stage = rotation.reference_stage(panel, plan, self.params, self._anchors)
            rotation.step(panel, stage, strength * penalized)

    def _plan(self, optimizer: Optimizer, everything: bool) -> Plan:
        """For all the parameters that are trained, or only for those with a basis."""
        key = everything, self._flags()
        if (
            self._planned is None
            or self._planned[0] != key
            or not self._planned[1].renew(optimizer)
        ):
            self._planned = None
            rotates = type(optimizer) in rotation.ROTATED_OPTIMIZERS
            plan = Plan(optimizer, self._stepped(everything), self._rotated_ids if rotates else ())
            self._planned = key, plan
            self._resting = [p for p in self.params if id(p) in self._members and not self.moves(p)]
        return self._planned[1]

    def _stepped(self, everything: bool) -> list[Tensor]:
        return [p for p in self.trainable() if everything or id(p) in self._rotated_ids]

    def _arrangement(self, plan: Plan) -> tuple[list[tuple[Panel, bool]], list[Panel]]:
        """The panels for `_step_panels`, and those whose penalty has to go into the gradients.

        A weight and a bias at different rates, or one of them frozen, cannot share coordinates.
        """

        def pace(index: int) -> Any:
            state = plan.states.get(id(self.params[index]))
            return state and plan.options[state.group].pace

        alike = len(plan.options) == 1 and not self._resting and self._all_are_members
        apart = [b for b in self._bases if not alike and len(set(map(pace, b.indices))) > 1]
        if self._arranged is None or self._arranged[0] != apart:
            together = [layer for layer in self._bases if layer not in apart]
            stepped = [(panel, True) for panel in self._arrange(together)]
            stepped += [(panel, False) for panel in self._arrange(apart, without_bias=apart)]
            self._arranged = apart, stepped, self._arrange(apart)
        return self._arranged[1:]

    def _arrange(
        self, layers: Sequence[EigenFactors], without_bias: Sequence[EigenFactors] = ()
    ) -> list[Panel]:
        if len(layers) == len(self._bases) and not without_bias:
            return self._panels
        with torch.inference_mode(False), torch.no_grad():
            return arrange(layers, self.layout, without_bias)

    @functools.cached_property
    def _panels(self) -> list[Panel]:
        with torch.inference_mode(False), self._exactly():
            return arrange(self._bases, self.layout)

    @functools.cached_property
    def _unrotated_layers(self) -> list[LocalBlock]:
        terms = (t for t in self.curvature.terms if isinstance(t, LayeredTerm))
        others = (t.whole_layers(self.layout) for t in terms if not isinstance(t, Eigenbasis))
        return list(itertools.chain.from_iterable(others))

    @functools.cached_property
    def _rotated_ids(self) -> set[int]:
        return {id(self.params[i]) for i in self._rotated_indices}

    @functools.cached_property
    def _all_are_members(self) -> bool:
        return self._members.issuperset(map(id, self.params))

    @functools.cached_property
    def _bases_stand_alone(self) -> bool:
        """Whether no other term has a say on the parameters that are rotated."""
        others = {index for layer in self._unrotated_layers for index in layer.indices}
        diagonals = self.layout.split(self.curvature.diagonal)
        shared = (i in others or diagonals[i].any() for i in self._rotated_indices)
        return not self.curvature.rank and not any(shared)

    def _energy_and_projection(self) -> Tensor:
        """dᵀ diag(B0) d followed by u, over this process's coordinates."""
        delta = self._delta()
        u = self._low_rank.project(delta)
        return torch.cat([(self.curvature.diagonal * delta.square()).sum()[None], u])

    def _add_flat_gradient(self, strength: float) -> None:
        """That of the diagonal and the low-rank term, which the native kernels fuse."""
        with self._exactly():
            delta = self._delta()
            gradient = self.curvature.diagonal * delta
            self._low_rank.add_product(self.layout, delta, gradient)
            self._add_to_gradients(enumerate(self.layout.split(gradient)), strength)

    @torch.compiler.disable
    def _add_layer_gradients(self, strength: float, panels: Sequence[Panel] | None = None) -> None:
        """Of the layers without a basis, and of these panels; by default of all."""
        if not self._pulled:
            return
        with self._exactly():
            panels = self._panels if panels is None else panels
            self._add_to_gradients(rotation.gradients(panels, self.params, self._anchors), strength)
            params = self._whole_params()
            for layer in self._unrotated_layers:
                pieces = layer.gradients(params, self._anchors)
                self._add_to_gradients(((i, self.layout.own(i, g)) for i, g in pieces), strength)

    def _add_to_gradients(self, parts: Iterable[tuple[int, Tensor]], strength: float) -> None:
        for index, part in parts:
            if self.moves(p := self.params[index]):
                grad = parameters.local(writable_gradient(p))
                grad.add_(part.to(grad.device), alpha=strength)

    def _whole_params(self) -> Sequence[Tensor]:
        """Under FSDP2, the adapters are gathered."""
        wanted = (index for layer in self._unrotated_layers for index in layer.indices)
        return self.layout.gathered(self.params, wanted)

    @contextlib.contextmanager
    def _exactly(self) -> Iterator[None]:
        """Outside the graph, and at the curvature's own precision."""
        device = self.curvature.anchor.device.type
        with (
            torch.no_grad(),
            torch.autocast(device, enabled=False),
            precision.without_tf32() if device == "cuda" else contextlib.nullcontext(),
        ):
            yield

    def _delta(self) -> Tensor:
        anchor = self.curvature.anchor
        dtype = torch.promote_types(parameters.compute_dtype(self.params), anchor.dtype)
        return parameters.flatten(self.params, dtype).sub_(anchor)

    def _flags(self) -> list[bool]:
        return list(map(_REQUIRES_GRAD, self.params))

    def _parameter_kinds(self) -> tuple[list[torch.dtype], list[int]]:
        return list(map(_DTYPE, self.params)), list(map(Tensor.get_device, self.params))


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
