"""The spectral factor that stands for a sum of them, as when two tasks are merged."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .. import precision
from .spectral import SpectralFactor, conjugated_diagonal, in_stacks, leading_eigenvectors

Sum = Sequence[tuple[float, SpectralFactor]]

_SUBSPACE_ITERATIONS = 3
_WIDEST_IN_FLOAT64 = 1 << 15
"""A side as wide as a vocabulary keeps its own dtype, which halves the memory that it takes."""


def weighted_sums(sums: Sequence[Sum], directions: int) -> list[SpectralFactor]:
    """Each sum's leading directions by subspace iteration, and its exact diagonal in them."""

    def kind(parts: Sum) -> tuple[int, Hashable]:
        width, rotated = len(parts[0][1].values), any(f.reflectors.numel() for _, f in parts)
        return 4 * width * min(width, 2 * directions), (width, len(parts), rotated)

    return in_stacks(sums, kind, functools.partial(_sums_of_stack, directions=directions))


def _sums_of_stack(sums: Sequence[Sum], directions: int) -> list[SpectralFactor]:
    like = sums[0][0][1].values
    width, home = len(like), precision.home(like.device)
    dtype = torch.float64 if width <= _WIDEST_IN_FLOAT64 else like.dtype
    parts = []
    for part in zip(*sums, strict=True):
        stack = SpectralFactor.stack([factor for _, factor in part]).to(home, dtype)
        weights = stack.values.new_tensor([weight for weight, _ in part])
        parts.append(stack.with_values(stack.values * weights[:, None]))

    def times(rows: Tensor) -> Tensor:
        return functools.reduce(Tensor.add_, (part.times(rows) for part in parts))

    diagonal = functools.reduce(Tensor.add_, (part.diagonal() for part in parts))
    if not directions or not any(part.reflectors.numel() for part in parts):
        on_axes = SpectralFactor.on_axes(diagonal).to(like.device, like.dtype)
        return on_axes.unstacked(torch.zeros(len(sums), dtype=torch.long, device="cpu"))
    if width <= 4 * directions:
        space = torch.eye(width, dtype=dtype, device=home).expand(len(sums), -1, -1)
    else:
        space = torch.cat([_largest_axes(part, directions) for part in parts], 1)
        for _ in range(_SUBSPACE_ITERATIONS):
            space = times(space)
            space = torch.linalg.qr(space.mT).Q.mT
    ritz, counts = leading_eigenvectors((times(space) @ space.mT).double(), directions)
    basis = SpectralFactor.along(space.mT @ ritz.to(dtype))
    del space
    basis.reflectors.mul_(torch.arange(ritz.shape[2], device=home) < counts[:, None, None])
    weights = basis.reflectors @ basis.mixing
    values = conjugated_diagonal(diagonal, basis.reflectors, weights, times(weights.mT).mT)
    return basis.with_values(values).to(like.device, like.dtype).unstacked(counts)


def _largest_axes(stack: SpectralFactor, count: int) -> Tensor:
    """The axes of each basis that have the largest values, as (factors, count, n)."""
    largest = stack.values.topk(count).indices[..., None]
    axes = stack.values.new_zeros(*largest.shape[:2], stack.values.shape[1])
    return stack.rotate_out(axes.scatter_(2, largest, 1))
