"""The wrapper that users hold. The mathematics is in estimation/, reductions.py and kernels/."""

from __future__ import annotations

import time
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from . import checkpoint, consolidation, distributed, kernels, memory, parameters, protection
from .applied import AppliedMark
from .consolidation import ConsolidationReport
from .curvature import Curvature
from .diagnostics import check_choice, check_non_negative
from .estimation.batches import Batches
from .estimation.hessian import STRATEGIES
from .estimation.objective import DEFAULT_BUDGET, LossFn
from .estimation.probes import probe_generator
from .protection import Protection
from .settings import Reduction, Settings
from .team import Team


@dataclass
class _Own:
    """All that the wrapper changes. Lightning calls our methods on a proxy that forwards reads but
    not writes, so they must write into a shared object."""

    inner: Optimizer
    strength: float
    settings: Settings
    protection: Protection
    backend: str
    applied: AppliedMark = field(default_factory=AppliedMark)
    bound: kernels.Kernel | None = None
    model: tuple[weakref.ref[nn.Module], set[int]] | None = None
    """The model that was last consolidated, and the ids of its parameters then."""


def _checked(optimizer: Optimizer) -> Optimizer:
    if not isinstance(optimizer, Optimizer) or isinstance(optimizer, CSQNOptimizer):
        raise TypeError(
            "optimizer must be a torch.optim.Optimizer, such as torch.optim.Adam("
            f"model.parameters()), that is not yet wrapped; got {type(optimizer).__name__}"
        )
    return optimizer


class CSQNOptimizer(Optimizer):
    """Makes any optimizer minimize loss + λ/2 · dᵀBd, so that the model keeps its old tasks.

    d is the distance from the parameters at the last `consolidate`, and B is the old tasks'
    curvature: a Fisher diagonal plus a sampled quasi-Newton term (Vander Eeckt and Van hamme,
    "Continual Learning with Quasi-Newton Methods", IEEE Access, 2025).

    Example:
        >>> model = torch.nn.Linear(4, 3)
        >>> optimizer = CSQNOptimizer(torch.optim.Adam(model.parameters()), strength=1e4, rank=2)
        >>> task = [(torch.randn(8, 4), torch.randint(3, (8,)))]
        >>> optimizer.consolidate(model, task).samples
        8

    Args:
        optimizer: The inner optimizer. Its parameter groups and state are shared, not copied.
        strength: λ. Its scale depends on `fisher`.
        rank: M, the probes per task. 0 is EWC.
        method: "sr1" (at most M columns per task), "bfgs" (2M) or "nystrom" (M).
        reduction: None keeps every task's columns. "ct", "btree", "mrt" and "fold" bound them,
            and so can a function from a (K, N) tensor to a (K', N) one.
        protect: The parameters under the penalty; by default all that are trainable.
        fisher: Square the gradients of each "batch" or each "sample", or take the "exact"
            expectation over the model's own predictions, as "nystrom" and "kronecker" always do.
        storage: The dtype of Z; by default float32, or float64 for a float64 model.
        backend: "auto", "native" (an error where it is unavailable) or "torch".
        base: What the low-rank term corrects: the Fisher's "diagonal", or "kronecker" factors of
            its Linear and Conv2d blocks.
        power_iterations: For "nystrom"; each is one more pass over the data.
    """

    _own: _Own

    def __init__(
        self,
        optimizer: Optimizer,
        strength: float,
        *,
        rank: int = 20,
        method: str = "sr1",
        reduction: Reduction = None,
        protect: Iterable[Tensor] | None = None,
        fisher: str = "batch",
        storage: torch.dtype | None = None,
        backend: str = "auto",
        base: str = "diagonal",
        power_iterations: int = 1,
    ) -> None:
        check_choice("backend", backend, kernels.BACKENDS)
        own = _Own(
            _checked(optimizer),
            check_non_negative("strength", strength),
            Settings(rank, method, reduction, fisher, storage, base, power_iterations),
            protection.start(optimizer, protect),
            backend,
        )
        if backend == "native":
            kernels.require_native(own.protection, storage)
        # Optimizer.__init__ would make groups and state of its own; this only sets up the hooks.
        self.__setstate__({"_own": own})

    # The inner optimizer replaces these objects when it loads a checkpoint, so they are not copied.
    param_groups = property(
        lambda self: self._own.inner.param_groups,
        lambda self, value: setattr(self._own.inner, "param_groups", value),
    )
    state = property(
        lambda self: self._own.inner.state,
        lambda self, value: setattr(self._own.inner, "state", value),
    )
    defaults = property(
        lambda self: self._own.inner.defaults,
        lambda self, value: setattr(self._own.inner, "defaults", value),
    )

    @property
    def optimizer(self) -> Optimizer:
        """The inner optimizer. Assign another one, and the curvature is kept."""
        return self._own.inner

    @optimizer.setter
    def optimizer(self, optimizer: Optimizer) -> None:
        self._own.inner = _checked(optimizer)

    @property
    def strength(self) -> float:
        """λ."""
        return self._own.strength

    @strength.setter
    def strength(self, value: float) -> None:
        self._own.strength = check_non_negative("strength", value)

    @property
    def curvature(self) -> Curvature:
        """B and the anchor."""
        return self._follow().curvature

    @property
    def backend(self) -> str:
        """The code behind the penalty, such as "native cpu avx2" or "torch"."""
        return kernels.describe(self._own.backend, self._follow(), self._own.settings.storage)

    def step(self, closure: Callable[[], Any] | None = None, **kwargs: Any) -> Any:
        """Steps as the inner optimizer would on loss + penalty. Returns the closure's own loss."""
        own = self._own
        if not self._follow().params or own.strength == 0:
            own.applied.clear()
            return (
                own.inner.step(**kwargs) if closure is None else own.inner.step(closure, **kwargs)
            )
        if closure is not None and type(own.inner) not in kernels.FUSED_OPTIMIZERS:
            return self._step_with_closure(closure, kwargs)
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if own.applied:
            own.inner.step(**kwargs)
        elif kwargs or not self._kernel().fused_step(own.inner, own.strength):
            self._kernel().add_gradient(own.strength)
            own.inner.step(**kwargs)
        own.applied.clear()
        return loss

    def penalty(self) -> Tensor:
        """λ/2 · dᵀBd at the current parameters, as a 0-d tensor outside the autograd graph."""
        state = self._follow()
        if not state.params:
            return torch.zeros((), device=state.members[0].device)
        return (self._own.strength / 2 * self._kernel().energy()).to(state.curvature.anchor.dtype)

    def apply_penalty(self) -> None:
        """Adds the penalty's gradient to `.grad` now, once; the next `step()` does not add it.

        Call it after the last backward pass and after `GradScaler.unscale_`, before clipping.
        """
        if self._follow().params and not self._own.applied:
            kernel = self._kernel()
            kernel.add_gradient(self._own.strength)
            self._own.applied.set(kernel.trainable())

    def consolidate(
        self,
        model: nn.Module,
        data: Iterable[Any],
        loss_fn: LossFn | None = None,
        *,
        max_samples: int | None = None,
        generator: torch.Generator | None = None,
        reset_optimizer: bool = False,
        strategy: str = "auto",
        memory_budget: int = DEFAULT_BUDGET,
        progress: bool | None = None,
        process_group: Any = None,
    ) -> ConsolidationReport:
        """Adds this task's curvature and moves the anchor here. On any error, nothing changes.

        The estimate is taken in eval mode. Modes, buffers, `.grad` and the global random state are
        left as they were.

        Args:
            model: The model that owns the protected parameters.
            data: Any iterable of batches.
            loss_fn: `loss_fn(model, batch)` returns the batch's mean loss. By default it is
                cross-entropy on `(x, y)`, or `model(**batch).loss` for a dict with "labels".
            max_samples: Use only the first so many samples.
            generator: The source of the probes; by default derived from the global seed.
            reset_optimizer: Also clear the inner optimizer's state, such as Adam's moments.
            strategy: How to compute Hessian-vector products; see `csqn_ext.hvp`.
            memory_budget: Bytes of temporaries, which bounds the work that is done at once.
            progress: Whether to show progress bars; by default only on a terminal.
            process_group: The processes that hold replicas of the model, each with its own part of
                the data. It is found by itself if `model` is under DDP or FSDP2.
        """
        started = time.perf_counter()
        own, penalty = self._own, self.penalty().item()
        with torch.inference_mode(False):
            state = own.protection.for_new_task()
            team = distributed.team_of(state.params, model, process_group)
            with team.together():
                check_choice("strategy", strategy, STRATEGIES)
                if state.curvature.mesh is not None:
                    distributed.check_shardable(own.settings, strategy)
                objective = distributed.objective_class(team)(
                    model, state.params, loss_fn, memory_budget, team
                )
                generator = probe_generator(generator, state.curvature.tasks, team)
                memory.check_fits(state.curvature, own.settings)
                with objective.evaluating(), Batches(data, max_samples, progress, team) as batches:
                    estimate = consolidation.estimate_task(
                        objective, batches, own.settings, generator, strategy
                    )
                state = self._with_task(state, estimate, team)
                report = ConsolidationReport(
                    samples=batches.total_samples(),
                    pairs=estimate.pairs,
                    columns=state.curvature.rank,
                    bytes=state.curvature.nbytes,
                    seconds=time.perf_counter() - started,
                    penalty=penalty,
                    strategy=estimate.strategy,
                    notes=tuple(objective.notes),
                )
        self._own.model = weakref.ref(model), set(map(id, model.parameters()))
        self._commit(state)
        if reset_optimizer:
            self._reset_inner()
        return report

    def add_task(
        self, diagonal: Tensor, factor: Tensor | None = None, signs: Tensor | None = None
    ) -> None:
        """Adds a ready-made estimate, diag(diagonal) + factorᵀ diag(signs) factor.

        The shapes are (N,), (K, N) and (K,). Applies the reduction and moves the anchor.
        """
        with torch.inference_mode(False):
            state = self._follow().for_new_task()
            team = distributed.team_of(state.params)
            with team.together():
                if state.curvature.mesh is not None:
                    distributed.check_shardable(self._own.settings)
                estimate = consolidation.given_estimate(
                    state.curvature.anchor, diagonal, factor, signs
                )
                state = self._with_task(state, estimate, team)
        self._commit(state)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._own.applied.clear()
        self._own.inner.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The new parameters are free until the next consolidation."""
        self._own.inner.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The inner optimizer's state dict, with ours inside its first parameter group."""
        for pre_hook in self._optimizer_state_dict_pre_hooks.values():
            pre_hook(self)
        ours = checkpoint.encode(self._follow(), self._own.settings, self._own.strength)
        packed = dict(self._own.inner.state_dict())
        first, *others = packed["param_groups"]
        packed["param_groups"] = [{**first, checkpoint.KEY: ours}, *others]
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            packed = post_hook(self, packed) or packed
        return packed

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Loads all or nothing. A plain optimizer's state dict leaves the curvature as it is."""
        for pre_hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = pre_hook(self, dict(state_dict)) or state_dict
        with torch.inference_mode(False):
            loaded = checkpoint.load(state_dict, self._own.inner, self._own.settings)
        if loaded is not None:
            state, self._own.settings, self._own.strength = loaded
            self._commit(state)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def __getstate__(self) -> dict[str, Any]:
        self._follow()
        return {"_own": replace(self._own, applied=AppliedMark(), bound=None, model=None)}

    def __getattr__(self, name: str) -> Any:
        """The inner optimizer's own methods, such as a schedule-free optimizer's `train()`."""
        if name.startswith("_"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._own.inner, name)

    def __repr__(self) -> str:
        curvature, inner = self._own.protection.curvature, self._own.inner
        return f"CSQNOptimizer(strength={self._own.strength}, {curvature}, optimizer={inner})"

    def _follow(self) -> Protection:
        members = parameters.of_optimizer(self._own.inner)
        if not self._own.protection.is_current(members):
            discarded: set[int] = set()
            if self._own.model is not None and (model := self._own.model[0]()) is not None:
                discarded = self._own.model[1] - set(map(id, model.parameters()))
            with torch.inference_mode(False):
                self._own.protection = self._own.protection.follow(members, discarded)
        return self._own.protection

    def _kernel(self) -> kernels.Kernel:
        state = self._follow()
        if self._own.bound is None or not self._own.bound.serves(state):
            self._own.bound = kernels.bind(self._own.backend, state)
        return self._own.bound

    def _with_task(
        self, state: Protection, estimate: consolidation.Estimate, team: Team
    ) -> Protection:
        added = consolidation.add_estimate(
            state.curvature, estimate, state.params, self._own.settings, team
        )
        return replace(state, curvature=added)

    def _commit(self, state: Protection) -> None:
        self._own.protection = state
        self._own.bound = None  # it holds on to the blocks that a reduction has just replaced
        self._own.applied.clear()

    def _inherit(self, earlier: CSQNOptimizer) -> None:
        """Takes over the curvature, for trainers that make a new optimizer for each task."""
        if earlier.curvature.tasks and not self.curvature.tasks:
            self._own.model = earlier._own.model
            self._commit(replace(earlier._follow(), selection=self._follow().selection))
            self._follow()

    def _reset_inner(self) -> None:
        self._own.inner.state.clear()
        if isinstance(self._own.inner, torch.optim.Adagrad):  # it makes its state in __init__
            fresh = torch.optim.Adagrad([dict(g) for g in self.param_groups], **self.defaults)
            self._own.inner.state.update(fresh.state)

    def _step_with_closure(self, closure: Callable[[], Any], kwargs: dict[str, Any]) -> Any:
        losses = []

        def penalized() -> Any:
            self._own.applied.clear()
            losses.append(loss := closure())
            self.apply_penalty()
            return None if loss is None else loss + self.penalty().to(torch.as_tensor(loss).device)

        try:
            self._own.inner.step(penalized, **kwargs)
        finally:
            self._own.applied.clear()
        return losses[0] if losses else None
