"""The loss over all processes' data. A batch is the union of the batches that they hold at once."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..estimation.data.nests import map_tensors, take
from ..estimation.objective import Gradients, Objective, Sized
from ..tracking import parameters
from .groups import Group


def _lockstep(team: Group, batches: Iterable[Sized]) -> Iterator[tuple[Any, int, list[int]]]:
    """This process's batch and its size, and everyone's sizes, until all have run out."""
    stream = iter(batches)
    while True:
        batch, size = next(stream, (None, 0))
        sizes = torch.zeros(team.size, dtype=torch.int64)
        sizes[team.rank] = size
        if not team.sum(sizes).any():
            return
        yield batch, size, sizes.tolist()


class ReplicatedObjective(Objective):
    team: Group

    def batch_gradients(self, batches: Iterable[Sized]) -> Iterator[tuple[Gradients, int]]:
        total = parameters.zeros(self.params)
        parts = parameters.unflatten(total, self.params)
        for batch, size, sizes in _lockstep(self.team, batches):
            total.zero_()
            for part, gradient in zip(
                parts, self.gradients(self.place(batch)) if size else (), strict=False
            ):
                if gradient is not None:
                    part.add_(gradient.to(part), alpha=size / sum(sizes))
            self.team.sum(total)
            yield parts, sum(sizes)


class ShardedObjective(Objective):
    """Its gradients are this process's shards of the global batch's. FSDP2 reduces them in
    `backward()`, which every process must therefore enter equally often."""

    team: Group
    sharded = True

    @property
    def precision(self) -> float:
        policies = (module._get_fsdp_state()._mp_policy for module in self._units())
        lowered = (torch.finfo(policy.param_dtype).eps for policy in policies if policy.param_dtype)
        return max([super().precision, *lowered])

    @contextlib.contextmanager
    def evaluating(self, second_order: bool = True) -> Iterator[None]:
        """A roll call before each all-gather lets a process fail anywhere in its forward pass."""
        if frozen := sum(not p.requires_grad for p in self.params):
            raise ValueError(
                f"under FSDP2 every protected parameter must be trainable; {frozen} are not"
            )
        with contextlib.ExitStack() as stack:
            self._reshard()
            stack.callback(self._reshard)
            for module in self._units():
                hook = module.register_forward_pre_hook(
                    lambda *_: self.team.roll_call(), prepend=True
                )
                stack.enter_context(hook)
            for p in self.model.parameters():
                stack.callback(setattr, p, "grad", p.grad)
            stack.enter_context(super().evaluating(second_order))
            try:
                yield
            except BaseException:
                for module in self._units():
                    if module._get_fsdp_state()._is_root and hasattr(module, "reset_iter_state"):
                        module.reset_iter_state()
                raise

    def in_step(self, batches: Iterable[Sized]) -> Iterator[Sized]:
        """Batches with their weights. A process that has run out repeats a sample at weight 0."""
        spare = None
        for step, (batch, size, sizes) in enumerate(_lockstep(self.team, batches)):
            if size:
                spare = take(batch, size, 0, 1)
            if step == 0 and not all(sizes):
                offered = self.team.gather(map_tensors(lambda t: t.to("cpu", copy=True), spare))
                spare = next(sample for sample in offered if sample is not None)
            # FSDP2 divides the sum of the gradients by the number of processes.
            yield (
                (self.place(batch if size else spare), size * self.team.size / sum(sizes)),
                sum(sizes),
            )

    def batch_gradients(self, batches: Iterable[Sized]) -> Iterator[tuple[Gradients, int]]:
        return ((self.gradients(batch), size) for batch, size in self.in_step(batches))

    def gradients(
        self, batch: tuple[Any, float], on_loss: Callable[[Tensor], None] | None = None
    ) -> list[Tensor | None]:
        for p in self.model.parameters():
            p.grad = None
        loss = self.loss(batch[0]) * batch[1]
        if on_loss is not None:
            on_loss(loss)
        self.team.roll_call()
        loss.backward()
        self._reshard()
        return [None if p.grad is None else parameters.local(p.grad) for p in self.params]

    def _units(self) -> list[Any]:
        return [module for module in self.model.modules() if hasattr(module, "_get_fsdp_state")]

    def _reshard(self) -> None:
        for module in self._units():
            module.reshard()
