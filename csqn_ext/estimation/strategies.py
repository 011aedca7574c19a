"""Three ways to multiply one batch's Hessian with a stack of vectors.

Each takes the vectors as one (M, *shape) tensor per parameter, and yields the products in order,
some rows at a time, in the same form. None stands for zeros.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .layers import SecondOrderLayers
from .objective import Gradients, Objective

Products = Iterator[tuple[int, Gradients]]


def vmap(objective: Objective, batch: Any, vectors: Sequence[Tensor], chunk: int) -> Products:
    """Forward-over-reverse differentiation, with `chunk` vectors in each pass."""
    values = tuple(p.detach() for p in objective.params)
    gradient = torch.func.grad(lambda *at: objective.loss_at(at, batch), tuple(range(len(values))))

    def product(*tangents: Tensor) -> tuple[Tensor, ...]:
        return torch.func.jvp(gradient, values, tangents)[1]

    for start in range(0, len(vectors[0]), chunk):
        tangents = [v[start : start + chunk].to(p) for v, p in zip(vectors, values, strict=True)]
        with torch.no_grad():
            products = torch.func.vmap(product)(*tangents)
        yield len(tangents[0]), products


def graph(objective: Objective, batch: Any, vectors: Sequence[Tensor], chunk: int) -> Products:
    """Builds the gradient's graph once, and differentiates it along each vector."""
    params = objective.params
    with SecondOrderLayers():
        loss = objective.loss(batch)
    gradients = torch.autograd.grad(loss, params, create_graph=True, allow_unused=True)
    live = [i for i, g in enumerate(gradients) if g is not None and g.requires_grad]
    for row in range(len(vectors[0])):
        products: Gradients = [None] * len(params)
        if live:
            products = torch.autograd.grad(
                [gradients[i] for i in live],
                params,
                [vectors[i][row].to(gradients[i]) for i in live],
                retain_graph=True,
                allow_unused=True,
            )
        yield 1, [p if p is None else p.to_dense()[None] for p in products]


def differences(
    objective: Objective, batch: Any, vectors: Sequence[Tensor], chunk: int
) -> Products:
    """(∇ℓ(θ + hv) − ∇ℓ(θ − hv)) / 2h, which needs only first derivatives.

    Truncation grows as h² and rounding as ε/h, so ‖hv‖ is ε^(1/3) of ‖θ‖.
    """
    params = objective.params
    originals = [p.detach().clone() for p in params]
    size = sum(p.numel() for p in params)
    reach = objective.precision ** (1 / 3) * max(_norm(originals), 1e-2 * math.sqrt(size))

    def gradients_at(direction: Sequence[Tensor], step: float) -> Gradients:
        try:
            # Through .data: the values come back, so graphs that the user holds stay valid.
            for p, v in zip(params, direction, strict=True):
                p.data.add_(v.to(p.device), alpha=step)
            return objective.gradients(batch)
        finally:
            for p, original in zip(params, originals, strict=True):
                p.data.copy_(original)

    for row in range(len(vectors[0])):
        direction = [v[row] for v in vectors]
        step = reach / (_norm(direction) or 1)
        sides = zip(gradients_at(direction, step), gradients_at(direction, -step), strict=True)
        yield 1, [_slope(ahead, behind, 2 * step) for ahead, behind in sides]


def _slope(ahead: Tensor | None, behind: Tensor | None, width: float) -> Tensor | None:
    if ahead is None or behind is None:
        return None
    dtype = torch.promote_types(ahead.dtype, torch.float32)
    return (ahead.to(dtype) - behind).div_(width)[None]


def _norm(tensors: Sequence[Tensor]) -> float:
    return math.hypot(*(torch.linalg.vector_norm(t, dtype=torch.float64).item() for t in tensors))
