"""Many tensors seen as one flat vector, and how that view follows a changing optimizer."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor


def unique(tensors: Iterable[Tensor]) -> list[Tensor]:
    return list({id(tensor): tensor for tensor in tensors}.values())


def of_optimizer(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    return [p for group in optimizer.param_groups for p in group["params"]]


def compute_dtype(params: Sequence[Tensor]) -> torch.dtype:
    """float64 for a float64 model, and float32 for every other."""
    for p in params:
        if not p.is_floating_point() or p.layout != torch.strided or p.is_meta:
            raise TypeError(
                "only real, dense, materialized parameters can be protected; got "
                f"{p.dtype}, {p.layout} on {p.device}. Leave it out with protect="
            )
    return torch.float64 if any(p.dtype == torch.float64 for p in params) else torch.float32


def unflatten(flat: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Views of (..., N) as one (..., *shape) tensor per parameter."""
    parts = flat.split([p.numel() for p in like], -1)
    return [part.view((*flat.shape[:-1], *p.shape)) for part, p in zip(parts, like, strict=True)]


@torch.no_grad()
def flatten(params: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """A copy of the parameters as (N,), on the first one's device."""
    flat = torch.empty(sum(p.numel() for p in params), dtype=dtype, device=params[0].device)
    for part, p in zip(unflatten(flat, params), params, strict=True):
        part.copy_(p)
    return flat


def zeros(params: Sequence[Tensor], *leading: int) -> Tensor:
    """Zeros of shape (*leading, N), in the dtype and on the device where curvature is computed."""
    size = sum(p.numel() for p in params)
    return torch.zeros(*leading, size, dtype=compute_dtype(params), device=params[0].device)


def contains(shape: Sequence[int], corner: Sequence[int]) -> bool:
    """Whether a tensor of `shape` can have grown from one of shape `corner`."""
    return len(shape) == len(corner) and all(a >= b for a, b in zip(shape, corner, strict=True))


def find_successor(old: Tensor, candidates: Sequence[Tensor]) -> Tensor | None:
    """The candidate that starts with a copy of `old`, as a grown classifier does.

    Values decide, not names or positions: a fresh head in the old one's place is another parameter.
    """
    for new in candidates:
        if contains(new.shape, old.shape):
            corner = new.detach()[tuple(map(slice, old.shape))]
            if torch.equal(corner, old.detach().to(corner)):
                return new
    return None
