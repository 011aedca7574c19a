"""A model's loss as a function of the protected parameters, evaluated without side effects."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import parameters
from ..checks import check_count
from ..distributed.team import ALONE, Team
from . import modes
from .data import nests
from .data.nests import SharedBatch, SizedBatch
from .functional import FunctionalLoss
from .graph import Edge, graph_nodes, kind_of, leaf_of
from .losses import PASSED_OVER, LossFn, LossRunner, check_loss_fn, default_loss
from .notes import Notes
from .randomness import RandomState

Gradients = Sequence[Tensor | None]
"""One tensor for each protected parameter. None stands for zeros."""

DEFAULT_BUDGET = 1 << 28
"""The default of the public `memory_budget`, in bytes."""


class Objective:
    """`loss_fn(model, batch)`, and its derivatives with respect to `params`.

    Use it within `evaluating`. This class serves one process; parallel.py has those for several.

    Args:
        model: The user's model.
        params: The protected parameters.
        loss_fn: From the model and a batch to its mean loss, or None for `default_loss`.
        max_bytes: The user's `memory_budget`, which bounds the work that is done at once.
        team: The processes that consolidate together.

    Attributes:
        sharded: Whether FSDP2 shards the parameters.
        reentrant: Whether the loss has turned out to use reentrant activation checkpointing.
        spelled_out: Whether it has turned out to hold a likelihood that is written by hand.
    """

    sharded = False
    reentrant = False
    spelled_out = False

    def __init__(
        self,
        model: nn.Module,
        params: Sequence[Tensor],
        loss_fn: LossFn | None,
        max_bytes: int,
        team: Team = ALONE,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}")
        check_loss_fn(loss_fn)
        self.model = model
        self.params = list(params)
        self.team = team
        self.max_bytes = check_count("memory_budget", max_bytes, 1)
        self.has_default_loss = loss_fn is None

        self._notes = Notes()
        self._runner = LossRunner(
            model, loss_fn or default_loss, self.params, self._notes, may_retry=not self.sharded
        )
        self._functional_loss = FunctionalLoss(model, self._runner.call)
        self._sum_of_losses = 0.0
        self._number_of_losses = 0
        devices = [param.device for param in model.parameters()]
        self._device = devices[0] if devices else params[0].device
        self._accelerators = {device for device in devices if device.type != "cpu"}

    @property
    def loss_fn(self) -> LossFn:
        """The loss function in use."""
        return self._runner.loss_fn

    def replace_loss(self, loss_fn: LossFn) -> None:
        """Uses another loss function from now on."""
        self._runner.loss_fn = loss_fn

    @property
    def rounding_error(self) -> float:
        """The relative rounding error of the least precise parameter."""
        return max(torch.finfo(param.dtype).eps for param in self.params)

    # Notes

    @property
    def notes(self) -> list[str]:
        """What the consolidation's report should say."""
        return self._notes.texts

    def note_once(self, note: str, category: type[Warning] | None = None) -> None:
        """Adds a note to the report, unless it is there already.

        Args:
            note: What has happened, and what to do about it.
            category: With it, the note is also a warning. Use `ProtectionWarning` for what leaves
                the model less protected.
        """
        self._notes.add_once(note, category)

    def step_down(self, failed: str, fallback: str, error: Exception) -> None:
        """Notes that a way of computing gives way to a slower one, as `Notes.step_down` does."""
        self._notes.step_down(failed, fallback, error)

    # The model's mode

    @contextlib.contextmanager
    def evaluating(self, second_order: bool = True, rewinds: bool = True) -> Iterator[None]:
        """Puts the model into eval mode, and puts everything back on the way out.

        That includes the buffers and the global random generators.

        Args:
            second_order: Whether to use only kernels that can be differentiated twice.
            rewinds: Whether to put the generators back. Other threads then repeat their draws.
        """
        with contextlib.ExitStack() as stack:
            if rewinds:
                stack.callback(RandomState().restore)
            self._runner.undo_stack = stack
            modes.prepare(self.model, self._device, second_order, stack)
            modes.require_gradients(self.params, stack)
            yield

    @contextlib.contextmanager
    def with_respect_to(self, params: Sequence[Tensor]) -> Iterator[Objective]:
        """Makes this the same loss as a function of other tensors. Use it within `evaluating`."""
        with contextlib.ExitStack() as stack:
            modes.require_gradients(params, stack)
            modes.override(self, "params", list(params), stack)
            yield self

    # Batches

    def place(self, batch: Any) -> Any:
        """Moves a batch to the model's first device, but for tensors on another of its devices."""
        return nests.to_device(batch, self._device, self._accelerators)

    def side_by_side(self, batches: Iterable[SizedBatch]) -> Iterator[SharedBatch]:
        """Goes through the batches in step with the other processes.

        Yields:
            Each batch on the model's device, its size, and the size of the *global batch*: the
            union of the batches that all processes hold at this step.
        """
        for batch, size in batches:
            yield self.place(batch), size, size

    # The loss

    def loss(self, batch: Any, checked: bool = True) -> Tensor:
        """Returns a placed batch's mean loss as a 0-d tensor with a graph.

        Args:
            batch: What `place` or `side_by_side` gave.
            checked: Whether to `check` the value now, which waits for the device. Otherwise the
                caller must do that.
        """
        loss = self._runner.run(batch)
        if loss is PASSED_OVER:
            self.note_once("a batch that training skips was passed over")
            return 0 * self.params[0].sum()
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise TypeError(f"loss_fn must return the batch's mean loss as a 0-d tensor; got {got}")
        if checked or not loss.requires_grad:
            self.check(loss.item(), batch)
        if not loss.requires_grad:
            raise ValueError("the loss has no gradient; does loss_fn detach it, or use no_grad?")
        return loss.reshape(())

    def loss_at(self, values: Sequence[Tensor], batch: Any) -> Tensor:
        """Returns the loss with `values` in the place of `params`, for `torch.func`."""
        return self._functional_loss(self.params, values, batch)

    def check(self, value: float, batch: Any) -> None:
        """Refuses a batch's loss that is not finite, and counts any other towards `mean_loss`."""
        if math.isfinite(value):
            self._sum_of_losses += value
            self._number_of_losses += 1
        elif self.lacks_targets(batch):
            self.note_once("a batch in which every target is ignored was passed over")
        else:
            raise ValueError(f"the loss of a batch is {value}; look for NaN in data or model")

    def lacks_targets(self, batch: Any) -> bool:
        """Says whether all of a batch's targets are ignored.

        The loss is then NaN and its gradient zero, so training goes on through such a batch.
        """
        return self._runner.ignores_all_targets(batch)

    def mean_loss(self) -> float:
        """Returns the mean loss of the batches that have been checked so far, on all processes."""
        everyone = self.team.gather((self._sum_of_losses, self._number_of_losses))
        sum_of_losses = sum(total for total, _ in everyone)
        number_of_losses = sum(count for _, count in everyone)
        return sum_of_losses / max(1, number_of_losses)

    # Derivatives

    def reached(self, roots: Sequence[Tensor], cut: Sequence[Edge] = ()) -> set[int]:
        """Returns the ids of the `params` that `roots` depend on, other than through `cut`.

        FSDP2 computes with other tensors than its shards, so there any parameter counts.
        """
        leaves = [leaf_of(node) for node in graph_nodes(roots, set(cut))]
        ids = {id(leaf) for leaf in leaves} & {id(param) for param in self.params}
        if self.sharded:
            ids |= {id(leaf) for leaf in leaves if isinstance(leaf, nn.Parameter)}
        return ids

    def gradients(self, batch: Any, on_loss: Callable[[Tensor], None] | None = None) -> Gradients:
        """Returns a placed batch's gradient, with None for parameters that the loss does not reach.

        Args:
            batch: What `place` gave.
            on_loss: Is called with the loss, and so sees the graph before the backward pass.
        """
        loss = self.loss(batch)
        if on_loss is not None:
            on_loss(loss)
        if any(kind_of(node) == "CheckpointFunction" for node in graph_nodes([loss])):
            return self._gradients_by_backward(loss)
        return _dense(torch.autograd.grad(loss, self.params, allow_unused=True))

    def global_gradients(self, batch: Any, size: int, total: int) -> Gradients:
        """Returns the gradient of the global batch's mean loss, for one step of `side_by_side`."""
        return self.gradients(batch)

    @contextlib.contextmanager
    def backward_from(
        self, loss: Tensor, known: Sequence[Edge], outputs: list[Tensor], gradients: list[Tensor]
    ) -> Iterator[tuple[list[Tensor], list[Tensor]]]:
        """Prepares a backward pass that starts at tensors behind the loss. Run it in the block.

        Args:
            loss: The result of the forward pass.
            known: The edges through which the loss depends on the model's predictions.
            outputs: Where the pass starts.
            gradients: For each output, the gradient that is sent back from it.

        Yields:
            The outputs and gradients to hand to `autograd.grad`.
        """
        yield outputs, gradients

    def summed_gradients(
        self, loss: Tensor, known: Sequence[Edge], outputs: list[Tensor], gradients: list[Tensor]
    ) -> list[Tensor | None]:
        """Runs one backward pass, with the arguments of `backward_from`.

        Returns:
            Each parameter's gradient, summed over the processes. A parameter that the pass does not
            reach has None or zeros.
        """
        if not outputs:
            return [None] * len(self.params)
        return _dense(torch.autograd.grad(outputs, self.params, gradients, allow_unused=True))

    def write_gradient(
        self, loss: Tensor, known: Sequence[Edge], output: Tensor, weight: Tensor, flat: Tensor
    ) -> list[int]:
        """Does what `summed_gradients` does for one output, but holds no second whole gradient.

        Each parameter's gradient is copied into its place as it arrives, and is freed.

        Args:
            loss: The result of the forward pass.
            known: The edges through which the loss depends on the model's predictions.
            output: The 0-d tensor to differentiate.
            weight: What its gradient is multiplied by.
            flat: (N,) zeros of any dtype, which get the sum over the processes.

        Returns:
            The indices of the parameters that the pass has reached.
        """
        parts = parameters.unflatten(flat, self.params)
        return hand_over_gradients(output, self.params, [part.copy_ for part in parts], weight)

    def squared_norms(self) -> Tensor:
        """Returns the squared norm of each parameter, as one vector."""
        return squared_norms(self.params)

    def whole_parameter(self, index: int) -> Tensor:
        """Returns the values of one parameter."""
        return self.params[index].detach()

    def _gradients_by_backward(self, loss: Tensor) -> Gradients:
        """Goes through `.grad`, as reentrant checkpointing hides parameters from autograd.grad."""
        leaves = [*self.params, *self.model.parameters()]
        users_gradients = [leaf.grad for leaf in leaves]
        try:
            for leaf in leaves:
                leaf.grad = None
            loss.backward()
            return _dense([param.grad for param in self.params])
        finally:
            for leaf, gradient in zip(leaves, users_gradients, strict=True):
                leaf.grad = gradient


def squared_norms(params: Sequence[Tensor]) -> Tensor:
    """Returns the squared norm of this process's part of each parameter, as one vector."""
    dtype = parameters.compute_dtype(params)
    norms = []
    for param in params:
        norm = torch.linalg.vector_norm(parameters.local(param).detach(), dtype=dtype)
        norms.append(norm.to(params[0].device))
    return torch.stack(norms).square()


def hand_over_gradients(
    output: Tensor,
    params: Sequence[Tensor],
    receivers: Sequence[Callable[[Tensor], object]],
    weight: Tensor | None = None,
) -> list[int]:
    """Gives each parameter's gradient to its receiver as soon as it is complete, and frees it.

    Args:
        output: The 0-d tensor to differentiate.
        params: The parameters. Their `.grad` stays as it is.
        receivers: For each of them, a function that takes its dense gradient.
        weight: What the gradients are multiplied by, if anything.

    Returns:
        The indices of the parameters that the pass has reached.
    """
    with contextlib.ExitStack() as hooks:
        for param, receiver in zip(params, receivers, strict=True):
            # Made during the pass, it would split the freed gradient's block of the host's heap.
            stand_in = param.new_zeros(()).expand(param.shape)
            hook = functools.partial(_hand_over, receiver, stand_in)
            hooks.enter_context(param.register_hook(hook))
        rest = torch.autograd.grad(output, params, weight, allow_unused=True)
    return [index for index, gradient in enumerate(rest) if gradient is not None]


def _hand_over(
    receiver: Callable[[Tensor], object], stand_in: Tensor, gradient: Tensor | None
) -> Tensor | None:
    """A tensor's hook. What it leaves autograd in the gradient's stead takes no memory."""
    if gradient is None:
        return None
    if gradient.is_sparse:
        receiver(gradient.to_dense())
        return None
    receiver(gradient)
    return stand_in.to(gradient.dtype)


def _dense(gradients: Gradients) -> list[Tensor | None]:
    return [
        gradient.to_dense() if gradient is not None and gradient.is_sparse else gradient
        for gradient in gradients
    ]
