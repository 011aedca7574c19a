"""The state behind a `CSQNOptimizer`, and the order in which the stages act on it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from . import consolidation, kernels, parameters
from .curvature.eigenbasis import Eigenbasis
from .estimation.report import ConsolidationReport
from .kernels import plan
from .kernels.distances import Distances
from .settings import Settings
from .strength.budget import Task
from .strength.control import StrengthControl
from .tracking import following
from .tracking.applied import AppliedMark
from .tracking.protection import Protection
from .tracking.statistics import Layers, RunningStatistics


@dataclass(eq=False)
class Engine:
    """All that a `CSQNOptimizer` changes.

    Lightning calls the optimizer's methods on a proxy that forwards reads but not writes, so they
    must write into a shared object such as this one.
    """

    inner: Optimizer
    strength: StrengthControl
    settings: Settings
    protection: Protection
    backend: str
    statistics: RunningStatistics = field(default_factory=RunningStatistics)
    applied: AppliedMark = field(default_factory=AppliedMark)
    model: following.KnownModel | None = None
    _distances: Distances | None = None
    _kernel: kernels.Kernel | None = None
    _told_unrotated: bool = False

    def follow(self) -> Protection:
        """The protection, brought up to date with the inner optimizer's parameters."""
        members = parameters.of_optimizer(self.inner)
        if not self.protection.is_current(members):
            with torch.inference_mode(False):
                self.protection = following.catch_up(self.protection, members, self.model)
        return self.protection

    def kernel(self, current: bool = False) -> kernels.Kernel:
        """`current` says that `follow` has just been called."""
        state = self.protection if current else self.follow()
        if self._kernel is None or not self._kernel.serves(state):
            self._distances = self.distances(state) or Distances(state.curvature)
            self._kernel = kernels.bind(
                self.backend, state, self._distances, self.settings.precision
            )
        return self._kernel

    def distances(self, state: Protection) -> Distances | None:
        """Those that steps have left for this state's curvature, if any."""
        found = self._distances
        return found if found and found.rotated and found.curvature is state.curvature else None

    def step(self, closure: Callable[[], Any] | None, kwargs: dict[str, Any]) -> Any:
        inner, state = self.inner, self.follow()
        rotates = bool(state.curvature.term(Eigenbasis).layers)
        if not state.params or not (self.strength.base or rotates):
            self.applied.clear()
            return inner.step(**kwargs) if closure is None else inner.step(closure, **kwargs)
        self.strength.before_step(inner, state)
        rotates &= not isinstance(inner, plan.INVARIANT_OPTIMIZERS)
        loss = None
        if closure is not None and type(inner) not in plan.FUSED_OPTIMIZERS:
            if rotates:
                self._tell_unrotated(type(inner).__name__)
            loss = self._step_with_closure(closure, kwargs)
        else:
            if closure is not None:
                with torch.enable_grad():
                    loss = closure()
                self.follow()
            if rotates:
                try:
                    strength = 0.0 if self.applied else self.strength.value
                    self.kernel(current=True).rotated_step(inner, strength)
                except plan.Unsupported as error:
                    self._tell_unrotated(str(error))
                    self._step_on_axes(kwargs, may_fuse=False)
            else:
                self._step_on_axes(kwargs, may_fuse=True)
        self.applied.clear()
        self.statistics.check()
        self.strength.after_step(state)
        return loss

    def step_through(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Calls another of the inner optimizer's ways to step, such as SAM's `first_step`."""
        self.apply_penalty()
        try:
            return method(*args, **kwargs)
        finally:
            self.applied.clear()

    def penalty(self) -> Tensor:
        state = self.follow()
        if not state.params:
            return torch.zeros((), device=state.members[0].device)
        return (self.strength.value / 2 * self.kernel().energy()).to(state.curvature.like.dtype)

    def apply_penalty(self) -> None:
        if self.follow().params and not self.applied:
            self.strength.before_step(self.inner, self.protection)
            kernel = self.kernel()
            kernel.add_gradient(self.strength.value)
            self.applied.set(kernel.planner.trainable())

    def consolidate(
        self, request: consolidation.Request, reset_optimizer: bool
    ) -> ConsolidationReport:
        if request.max_drift is not None and not self.strength.base:
            raise ValueError("max_drift steers the strength from where it is, so it must not be 0")
        penalty = self.penalty().item()
        with torch.inference_mode(False):
            outcome = consolidation.consolidate(self.protection, self.settings, request, penalty)
        task = Task(request.model, request.loss_fn)
        strength = self.strength.for_new_task(outcome.recommended, outcome.budget, task)
        self.take_on(outcome.state, strength, request.model, outcome.normalizations)
        if reset_optimizer:
            self._reset_inner()
        return outcome.report

    def take_on(
        self, state: Protection, strength: StrengthControl, model: nn.Module, layers: Layers
    ) -> None:
        """Moves to a new curvature of this model, and lets Adam start afresh in its new bases."""
        old, known = self.protection.curvature.term(Eigenbasis).layers, following.KnownModel(model)
        layers, hold = layers | self.statistics.layers, self.settings.hold_statistics
        statistics = self.statistics
        if len(layers) > len(statistics.layers):
            statistics = RunningStatistics(layers, hold, statistics.warned)
        self.commit(state)
        self.strength, self.model, self.statistics = strength, known, statistics
        self.restart_moments(keep={id(layer.inputs) for layer in old})

    def restart_moments(self, keep: Collection[int] = ()) -> None:
        """Of the parameters with a basis, unless the id of its input factor is in `keep`."""
        state = self.protection
        layers = (b for b in state.curvature.term(Eigenbasis).layers if id(b.inputs) not in keep)
        plan.restart_moments(self.inner, (state.params[i] for b in layers for i in b.indices))

    def add_task(self, diagonal: object, factor: object, signs: object) -> None:
        with torch.inference_mode(False):
            self.commit(
                consolidation.add_task(self.follow(), self.settings, diagonal, factor, signs)
            )

    def commit(self, state: Protection, distances: Distances | None = None) -> None:
        self.protection, self._distances = state, distances
        self._kernel = None  # it holds on to the blocks that a reduction has just replaced
        self.applied.clear()

    def inherit(self, earlier: Engine) -> None:
        """Takes over the old tasks, for trainers that make a new optimizer for each task."""
        if earlier.follow().curvature.tasks and not self.follow().curvature.tasks:
            theirs, hold = earlier.strength, self.settings.hold_statistics
            self.strength = self.strength.for_new_task(
                theirs.recommended, theirs.budget, theirs.task
            )
            self.statistics = RunningStatistics(earlier.statistics.layers, hold)
            self.model = earlier.model
            earlier.statistics.release()
            self.commit(replace(earlier.protection, selection=self.protection.selection))
            self.follow()

    def _step_on_axes(self, kwargs: dict[str, Any], may_fuse: bool) -> None:
        inner, strength = self.inner, self.strength.value
        if self.applied:
            inner.step(**kwargs)
        elif kwargs or not may_fuse or not self.kernel(current=True).fused_step(inner, strength):
            self.kernel().add_gradient(strength)
            inner.step(**kwargs)

    def _tell_unrotated(self, cause: str) -> None:
        if not self._told_unrotated:
            self._told_unrotated = True
            warnings.warn(
                f"the step cannot be taken in the eigenbasis with {cause}, so the penalty is added "
                "to .grad. It protects as well, but new tasks are learned more slowly. Plain Adam, "
                "AdamW and SGD can be rotated",
                stacklevel=5,
            )

    def _reset_inner(self) -> None:
        inner = self.inner
        inner.state.clear()
        if isinstance(inner, torch.optim.Adagrad):  # it makes its state in __init__
            fresh = torch.optim.Adagrad([dict(g) for g in inner.param_groups], **inner.defaults)
            inner.state.update(fresh.state)

    def _step_with_closure(self, closure: Callable[[], Any], kwargs: dict[str, Any]) -> Any:
        losses: list[Any] = []

        def penalized() -> Any:
            if losses:
                self.applied.clear()
            losses.append(loss := closure())
            self.apply_penalty()
            return None if loss is None else loss + self.penalty().to(torch.as_tensor(loss).device)

        try:
            # SAM starts from the gradient that is there already, and L-BFGS never does.
            held = any(p.grad is not None for p in self.protection.params)
            if held and not isinstance(self.inner, torch.optim.LBFGS):
                self.apply_penalty()
            self.inner.step(penalized, **kwargs)
        finally:
            self.applied.clear()
        return losses[0] if losses else None
