"""How a new task's columns join the old ones: all, CT, BTREE, MRT, fold, or a user's function."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import precision
from ..checks import check_tensor
from ..distributed.team import ALONE, Team
from ..settings import Reduction
from .tiles import TiledRows, spans

# Gram eigenvalues under this share of the largest are rounding noise of float32 vectors.
_RANK_TOLERANCE = 1e-13


def keeps_negative(reduction: Reduction) -> bool:
    """An SVD has no place for columns of negative sign, so they are dropped before it."""
    return reduction in (None, "mrt")


@dataclass(frozen=True)
class Reducer:
    reduction: Reduction
    size: int
    """N."""
    columns: int
    """The nominal number of columns per task, to which a merge reduces."""
    storage: torch.dtype
    dtype: torch.dtype
    """The dtype in which the curvature is computed."""
    team: Team

    def __call__(
        self, old: Sequence[TiledRows], new: Sequence[TiledRows]
    ) -> tuple[tuple[TiledRows, ...], Tensor | None]:
        """The blocks to store, and for "fold" the diagonal of what it discards.

        Unless `keeps_negative(reduction)`, `new` is one positive block.
        """
        if self.reduction != "fold":
            return self._without_remainder(old, new), None
        discarded = new[0].values.new_zeros(self.size, dtype=self.dtype)
        return (self._truncate([*old, *new], 1.0, discarded),), discarded

    def _without_remainder(
        self, old: Sequence[TiledRows], new: Sequence[TiledRows]
    ) -> tuple[TiledRows, ...]:
        reduction = self.reduction
        if reduction is None:
            return (*old, *new)
        if reduction == "mrt":
            return tuple(new)
        if callable(reduction):
            return (_apply(reduction, [*old, *new], self.size, self.storage),)

        kept, (top,) = list(old), new
        if top.rank > self.columns and not (kept and reduction == "ct"):
            top = self._truncate([top], 1.0)
        while kept and (reduction == "ct" or kept[-1].tasks == top.tasks):
            # √(M_before / M_after) with nominal counts, however many columns survived.
            top = self._truncate([kept.pop(), top], math.sqrt(2))
        return (*kept, top)

    def _truncate(
        self, blocks: Sequence[TiledRows], gain: float, diagonal: Tensor | None = None
    ) -> TiledRows:
        """`gain` times the best approximation of the stacked blocks with `columns` vectors or less.

        With Z Zᵀ = U S² Uᵀ for the (K, N) stack, the rows of Uᵀ Z are the right singular vectors
        times the singular values. So only the K × K Gram matrix is decomposed.
        """
        device = blocks[0].values.device
        rank = sum(block.rank for block in blocks)

        def stacked(start: int, stop: int) -> Tensor:
            return torch.cat([block.read_wide(start, stop) for block in blocks])

        gram = torch.zeros(rank, rank, dtype=torch.float64, device=precision.home(device))
        for start, stop in spans(self.size, rank, device):
            piece = stacked(start, stop)
            gram.addmm_(piece, piece.T)
        values, vectors = self.team.eigh(self.team.sum_shards(gram))
        count = min(self.columns, int((values > _RANK_TOLERANCE * values[-1]).sum()) if rank else 0)
        rotation = vectors.flip(1).T.to(gram.device)
        if diagonal is not None:
            for start, stop in spans(self.size, rank, device):
                squares = (rotation[count:] @ stacked(start, stop)).square().sum(0)
                diagonal[start:stop] += squares.to(diagonal.dtype).to(device)
        return TiledRows.build(
            lambda start, stop: gain * rotation[:count] @ stacked(start, stop),
            (count, self.size),
            self.storage,
            device,
            tasks=sum(block.tasks for block in blocks),
        )


def without_zero_rows(rows: Tensor, team: Team = ALONE) -> Tensor:
    used = team.sum_shards(torch.tensor([int(row.any()) for row in rows], dtype=torch.int64)) > 0
    return rows if used.all() else rows[used.to(rows.device)]


def _apply(
    function: Callable[[Tensor], Tensor],
    blocks: Sequence[TiledRows],
    size: int,
    storage: torch.dtype,
) -> TiledRows:
    dtype = torch.float64 if storage == torch.float64 else torch.float32
    factor = torch.cat([block.dense(size, dtype) for block in blocks])
    reduced = check_tensor("the result of reduction(factor)", function(factor), ("K", size))
    reduced = without_zero_rows(reduced.to(factor))
    return TiledRows.of(reduced, storage, tasks=sum(block.tasks for block in blocks))
