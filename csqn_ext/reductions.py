"""How a new task's columns join the old ones: all kept, CT, BTREE, MRT, or a user's function."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .blocks import Block, spans
from .diagnostics import check_tensor
from .settings import Reduction

# Gram eigenvalues under this share of the largest are rounding noise of float32 vectors.
_RANK_TOLERANCE = 1e-13


def keeps_negative(reduction: Reduction) -> bool:
    """An SVD has no place for columns of negative sign, so they are dropped before it."""
    return reduction in (None, "mrt")


def reduce(
    reduction: Reduction,
    old: Sequence[Block],
    new: Sequence[Block],
    *,
    size: int,
    columns: int,
    storage: torch.dtype,
) -> tuple[Block, ...]:
    """The blocks to store. Unless `keeps_negative(reduction)`, `new` is one positive block.

    Args:
        size: N.
        columns: The nominal number of columns per task, to which a merge reduces.
    """
    if reduction is None:
        return (*old, *new)
    if reduction == "mrt":
        return tuple(new)
    if callable(reduction):
        return (_apply(reduction, [*old, *new], size, storage),)

    kept, (top,) = list(old), new
    if top.rank > columns and not (kept and reduction == "ct"):
        top = truncate([top], size, columns, 1.0, storage)
    while kept and (reduction == "ct" or kept[-1].tasks == top.tasks):
        # √(M_before / M_after) with nominal counts, however many columns survived.
        top = truncate([kept.pop(), top], size, columns, math.sqrt(2), storage)
    return (*kept, top)


def truncate(
    blocks: Sequence[Block], size: int, columns: int, gain: float, storage: torch.dtype
) -> Block:
    """`gain` times the best approximation of the stacked blocks with at most `columns` vectors.

    With Z Zᵀ = U S² Uᵀ for the (K, N) stack, the rows of Uᵀ Z are the right singular vectors times
    the singular values. So only the K × K Gram matrix is decomposed.
    """
    device = blocks[0].values.device
    rank = sum(block.rank for block in blocks)

    def stacked(start: int, stop: int) -> Tensor:
        return torch.cat([block.read(start, stop, torch.float64) for block in blocks])

    gram = torch.zeros(rank, rank, dtype=torch.float64, device=device)
    for start, stop in spans(size, rank, device):
        piece = stacked(start, stop)
        gram.addmm_(piece, piece.T)
    values, vectors = torch.linalg.eigh(gram.cpu())
    significant = int((values > _RANK_TOLERANCE * values[-1]).sum()) if rank else 0
    mixing = (gain * vectors.flip(1)[:, : min(columns, significant)].T).to(device)
    return Block.build(
        lambda start, stop: mixing @ stacked(start, stop),
        (len(mixing), size),
        storage,
        device,
        tasks=sum(block.tasks for block in blocks),
    )


def without_zero_rows(rows: Tensor) -> Tensor:
    used = rows.any(1)
    return rows if used.all() else rows[used]


def _apply(
    function: Callable[[Tensor], Tensor], blocks: Sequence[Block], size: int, storage: torch.dtype
) -> Block:
    dtype = torch.float64 if storage == torch.float64 else torch.float32
    factor = torch.cat([block.dense(size, dtype) for block in blocks])
    reduced = check_tensor("the result of reduction(factor)", function(factor), ("K", size))
    reduced = without_zero_rows(reduced.to(factor))
    return Block.of(reduced, storage, tasks=sum(block.tasks for block in blocks))
