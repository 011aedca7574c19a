"""Merges separately fine-tuned copies of one model by their stored curvature."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from . import parameters
from .checks import check_count, check_non_negative
from .curvature.adapters import Adapters
from .curvature.low_rank import LowRank
from .optimizer import CSQNOptimizer

_TOLERANCE = 1e-4


@torch.no_grad()
def merge(
    optimizers: Sequence[CSQNOptimizer],
    into: Iterable[Tensor],
    *,
    damping: float = 0.01,
    max_iterations: int = 500,
) -> None:
    """Sets `into` to the point where the sum of all the optimizers' quadratics is least.

    With anchors θᵢ, their mean θ̄ and curvatures Bᵢ, it solves
    (Σ Bᵢ + δI)(θ − θ̄) = Σ Bᵢ(θᵢ − θ̄) by preconditioned conjugate gradients. With `rank=0` on the
    diagonal base, that is Fisher-weighted averaging.

    Args:
        optimizers: One per model, each after its `consolidate`. λ plays no part.
        into: Tensors with the shapes of the protected parameters, in order.
        damping: δ, as a share of the mean diagonal of the summed bases B0. It pulls towards plain
            averaging.
        max_iterations: If they are not enough, there is a warning.
    """
    if check_non_negative("damping", damping) == 0:
        raise ValueError("damping must be positive: some parameters may have no curvature at all")
    check_count("max_iterations", max_iterations, 1)
    targets, curvatures = list(into), [optimizer.curvature for optimizer in optimizers]
    if not curvatures:
        raise ValueError("optimizers is empty")
    shapes = tuple(p.shape for p in targets)
    for i, curvature in enumerate(curvatures):
        if curvature.mesh is not None:
            raise ValueError("merge cannot be used on parameters that FSDP2 shards")
        if curvature.term(Adapters).layers:
            raise ValueError(
                "merge cannot be used on LoRA adapters, whose penalty is no quadratic in their "
                "parameters. Merge each into its weights, and consolidate on those"
            )
        if not curvature.tasks:
            raise ValueError(f"optimizers[{i}] has no curvature; call consolidate() first")
        if curvature.shapes != shapes:
            ours, theirs = ([tuple(s) for s in found] for found in (curvature.shapes, shapes))
            raise ValueError(f"optimizers[{i}] protects shapes {ours}, and into has {theirs}")

    anchors = torch.stack([c.anchor.to(curvatures[0].like) for c in curvatures])
    mean = anchors.mean(0)
    diagonal = torch.zeros_like(mean)
    for curvature in curvatures:
        for term in curvature.terms:
            if not isinstance(term, LowRank):
                term.add_diagonal(curvature.layout, diagonal)
    delta = damping * (diagonal.mean().item() or 1)
    move = _conjugate_gradients(
        lambda v: sum((c.matvec(v) for c in curvatures), delta * v),
        torch.stack([c.matvec(a - mean) for c, a in zip(curvatures, anchors, strict=True)]).sum(0),
        diagonal + delta,
        max_iterations,
    )
    for target, values in zip(targets, parameters.split(mean + move, shapes), strict=True):
        target.copy_(values)


def _conjugate_gradients(
    multiply: Callable[[Tensor], Tensor], residual: Tensor, diagonal: Tensor, iterations: int
) -> Tensor:
    solution, direction = torch.zeros_like(residual), residual / diagonal
    start = energy = residual @ direction
    for _ in range(iterations):
        if energy <= _TOLERANCE**2 * start:
            break
        product = multiply(direction)
        if (bend := direction @ product) <= 0:
            raise ValueError("the summed curvature is not positive definite; raise damping")
        solution += energy / bend * direction
        residual = residual - energy / bend * product
        previous, energy = energy, residual @ (residual / diagonal)
        direction = residual / diagonal + energy / previous * direction
    if energy > _TOLERANCE**2 * start:
        left = (energy / start).sqrt().item()
        warnings.warn(
            f"merge stopped at a relative residual of {left:.1e}; raise max_iterations",
            stacklevel=4,
        )
    return solution
