"""Adam's step in each layer's eigenbasis, where the penalty is diagonal.

Adam scales each axis on its own. On the parameters' axes, the penalty's few stiff directions fill
all its second moments, and it hardly moves in the free ones. So a layer's gradient is rotated in,
the update runs on the rotated coordinates, and the move that it makes is rotated out.

The distance from the anchor is rotated in anew at each step. Nothing is cached that an edit of the
weights could make stale, and no device has to wait for the host.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from ..tracking.parameters import local
from . import records
from .fusion import Plan
from .panels import Panel, Patch

ROTATED_OPTIMIZERS = (torch.optim.Adam, torch.optim.AdamW)
INVARIANT_OPTIMIZERS = (torch.optim.SGD, torch.optim.LBFGS)
"""They take the same step in any basis."""

LOAD, UPDATE, STORE = range(3)
Stage = Callable[[int, float], None]
"""Runs one of those on a panel, at a strength. csrc/api.h describes them."""


def step(panel: Panel, stage: Stage, strength: float) -> None:
    """With `strength` 0 the penalty is left out, or is in the gradients already."""
    stage(LOAD, strength)
    panel.rotate(inward=True, planes=2 if strength else 1)
    stage(UPDATE, strength)
    panel.rotate(inward=False)
    stage(STORE, strength)


def reference_stage(
    panel: Panel, plan: Plan, params: Sequence[Tensor], anchors: Sequence[Tensor]
) -> Stage:
    """In plain torch."""

    def run(stage: int, strength: float) -> None:
        for patch in panel.patches:
            p, anchor = params[patch.index], anchors[patch.index]
            if stage == LOAD:
                _load(patch, plan, p, anchor if strength else None)
            elif id(p) not in plan.states:
                patch.planes[0].zero_()
            elif stage == UPDATE:
                _update(patch, plan, p, strength)
            else:
                _store(patch, plan, p)

    return run


def energy(panels: Iterable[Panel], params: Sequence[Tensor], anchors: Sequence[Tensor]) -> Tensor:
    """This process's share of the layers' dᵀBd."""
    total = anchors[0].new_zeros(())
    for panel in panels:
        _rotate_distances(panel, params, anchors)
        for patch in panel.patches:
            total += patch.row_values @ patch.planes[0].square_() @ patch.column_values
    return total


def gradients(
    panels: Iterable[Panel], params: Sequence[Tensor], anchors: Sequence[Tensor]
) -> Iterator[tuple[int, Tensor]]:
    """Each parameter's index and its part of Bd, which is valid until the next is taken."""
    for panel in panels:
        _rotate_distances(panel, params, anchors)
        for patch in panel.patches:
            patch.planes[0].mul_(patch.row_values[:, None]).mul_(patch.column_values)
        panel.rotate(inward=False)
        yield from ((patch.index, patch.shaped(0, anchors[patch.index])) for patch in panel.patches)


def restart_moments(optimizer: torch.optim.Optimizer, params: Iterable[Tensor]) -> None:
    """Moments that were gathered in one basis mean nothing in another. Their tensors stay, because
    `torch.distributed.checkpoint` expects state for all parameters or for none."""
    if type(optimizer) in ROTATED_OPTIMIZERS:
        for p in params:
            if state := optimizer.state.get(p):
                state.update(
                    {k: torch.zeros_like(v) for k, v in state.items() if torch.is_tensor(v)}
                )


def _rotate_distances(panel: Panel, params: Sequence[Tensor], anchors: Sequence[Tensor]) -> None:
    for patch in panel.patches:
        anchor = anchors[patch.index]
        patch.shaped(0, anchor).copy_(local(params[patch.index])).sub_(anchor)
    panel.rotate(inward=True)


def _load(patch: Patch, plan: Plan, p: Tensor, anchor: Tensor | None) -> None:
    """Adam's weight decay is part of the gradient, and acts on θ, not on the distance."""
    state, values = plan.states.get(id(p)), local(p)
    grad = patch.shaped(0, values)
    if state is None or p.grad is None:
        grad.zero_()
    else:
        grad.copy_(local(p.grad) if p.grad.layout == torch.strided else p.grad.to_dense())
    if state is not None and (options := plan.options[state.group]).kind == records.ADAM:
        grad.add_(values.to(grad.device), alpha=options.decay)
    if anchor is not None:
        distance = patch.shaped(1, values).copy_(values).sub_(anchor)
        if state is not None and state.residual is not None:
            distance.add_(local(state.residual).to(distance.device))


def _update(patch: Patch, plan: Plan, p: Tensor, strength: float) -> None:
    state = plan.states[id(p)]
    assert state.first is not None and state.second is not None and state.counter is not None
    _, rate, beta1, beta2, eps, _ = plan.options[state.group]
    if strength:
        patch.planes[0].addcmul_(patch.curvature(), patch.planes[1], value=strength)
    grad, kept_first, kept_second = (
        patch.shaped(0, local(p)),
        *map(local, (state.first, state.second)),
    )
    first = kept_first.to(grad).lerp_(grad, 1 - beta1)
    second = kept_second.to(grad).mul_(beta2).addcmul_(grad, grad, value=1 - beta2)
    kept_first.copy_(first), kept_second.copy_(second)
    count = state.counter.item() if state.counter.is_cpu else state.counter.to(grad.device)
    scale = (second / (1 - beta2**count)).sqrt_().add_(eps)
    grad.copy_(first).div_(scale).mul_(-rate / (1 - beta1**count))


def _store(patch: Patch, plan: Plan, p: Tensor) -> None:
    state, values = plan.states[id(p)], local(p)
    move, options = patch.shaped(0, values).to(values.device), plan.options[state.group]
    if options.kind == records.ADAMW and options.decay:
        move.sub_(values, alpha=options.rate * options.decay)
    if state.residual is None:
        values.add_(move)
    else:
        values.copy_(move.add_(local(state.residual)).add_(values))
        local(state.residual).copy_(move.sub_(values))
