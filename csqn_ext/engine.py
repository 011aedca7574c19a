"""The state behind a `CSQNOptimizer`, and the order in which the stages act on it."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from . import kernels
from .estimation import pipeline
from .estimation.report import ConsolidationReport
from .settings import Settings
from .tracking import parameters
from .tracking.applied import AppliedMark
from .tracking.protection import Protection


@dataclass(eq=False)
class Engine:
    """All that a `CSQNOptimizer` changes.

    Lightning calls the optimizer's methods on a proxy that forwards reads but not writes, so they
    must write into a shared object such as this one.
    """

    inner: Optimizer
    strength: float
    settings: Settings
    protection: Protection
    backend: str
    applied: AppliedMark = field(default_factory=AppliedMark)
    model: tuple[weakref.ref[nn.Module], set[int]] | None = None
    """The model that was last consolidated, and the ids of its parameters then."""
    _kernel: kernels.Kernel | None = None

    def follow(self) -> Protection:
        """The protection, brought up to date with the inner optimizer's parameters."""
        members = parameters.of_optimizer(self.inner)
        if not self.protection.is_current(members):
            discarded: set[int] = set()
            if self.model is not None and (model := self.model[0]()) is not None:
                discarded = self.model[1] - set(map(id, model.parameters()))
            with torch.inference_mode(False):
                self.protection = self.protection.follow(members, discarded)
        return self.protection

    def kernel(self) -> kernels.Kernel:
        state = self.follow()
        if self._kernel is None or not self._kernel.serves(state):
            self._kernel = kernels.bind(self.backend, state)
        return self._kernel

    def step(self, closure: Callable[[], Any] | None, kwargs: dict[str, Any]) -> Any:
        inner = self.inner
        if not self.follow().params or self.strength == 0:
            self.applied.clear()
            return inner.step(**kwargs) if closure is None else inner.step(closure, **kwargs)
        if closure is not None and type(inner) not in kernels.FUSED_OPTIMIZERS:
            return self._step_with_closure(closure, kwargs)
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if self.applied:
            inner.step(**kwargs)
        elif kwargs or not self.kernel().fused_step(inner, self.strength):
            self.kernel().add_gradient(self.strength)
            inner.step(**kwargs)
        self.applied.clear()
        return loss

    def penalty(self) -> Tensor:
        state = self.follow()
        if not state.params:
            return torch.zeros((), device=state.members[0].device)
        return (self.strength / 2 * self.kernel().energy()).to(state.curvature.anchor.dtype)

    def apply_penalty(self) -> None:
        if self.follow().params and not self.applied:
            kernel = self.kernel()
            kernel.add_gradient(self.strength)
            self.applied.set(kernel.trainable())

    def consolidate(self, request: pipeline.Request, reset_optimizer: bool) -> ConsolidationReport:
        penalty = self.penalty().item()
        with torch.inference_mode(False):
            state, report = pipeline.consolidate(self.protection, self.settings, request, penalty)
        self.model = weakref.ref(request.model), set(map(id, request.model.parameters()))
        self.commit(state)
        if reset_optimizer:
            self._reset_inner()
        return report

    def add_task(self, diagonal: object, factor: object, signs: object) -> None:
        with torch.inference_mode(False):
            self.commit(pipeline.add_task(self.follow(), self.settings, diagonal, factor, signs))

    def commit(self, state: Protection) -> None:
        self.protection = state
        self._kernel = None  # it holds on to the blocks that a reduction has just replaced
        self.applied.clear()

    def inherit(self, earlier: Engine) -> None:
        """Takes over the curvature, for trainers that make a new optimizer for each task."""
        if earlier.follow().curvature.tasks and not self.follow().curvature.tasks:
            self.model = earlier.model
            self.commit(replace(earlier.protection, selection=self.protection.selection))
            self.follow()

    def _reset_inner(self) -> None:
        inner = self.inner
        inner.state.clear()
        if isinstance(inner, torch.optim.Adagrad):  # it makes its state in __init__
            fresh = torch.optim.Adagrad([dict(g) for g in inner.param_groups], **inner.defaults)
            inner.state.update(fresh.state)

    def _step_with_closure(self, closure: Callable[[], Any], kwargs: dict[str, Any]) -> Any:
        losses = []

        def penalized() -> Any:
            self.applied.clear()
            losses.append(loss := closure())
            self.apply_penalty()
            return None if loss is None else loss + self.penalty().to(torch.as_tensor(loss).device)

        try:
            self.inner.step(penalized, **kwargs)
        finally:
            self.applied.clear()
        return losses[0] if losses else None
