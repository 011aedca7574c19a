"""The low-rank term of the curvature, Z diag(σ) Zᵀ."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..checks import all_finite
from ..settings import Settings
from . import reductions
from .diagonal import Diagonal
from .term import Layout, MergeContext, Rearrangement, Term
from .tiles import TILE, TiledRows, spans


@dataclass(frozen=True, eq=False)
class LowRank(Term):
    """The K columns of Z, in blocks of one sign each, so that a new task copies no old column."""

    blocks: tuple[TiledRows, ...] = ()

    @classmethod
    def of_task(cls, factors: dict[int, Tensor], like: Tensor, context: MergeContext) -> LowRank:
        """Stores a (k, N) stack of vectors per sign. It takes them out, to free them early."""
        if not all(map(all_finite, factors.values())):
            raise ValueError(f"the curvature is not finite in {like.dtype}")
        settings, team = context.settings, context.team
        factors.setdefault(1, like.new_empty(0, context.layout.size))
        if not reductions.keeps_negative(settings.reduction):
            factors.pop(-1, None)
        storage = settings.storage or like.dtype
        blocks = (
            TiledRows.of(reductions.without_zero_rows(factors.pop(sign), team), storage, sign=sign)
            for sign in sorted(factors, reverse=True)
        )
        return cls(tuple(blocks))

    @property
    def rank(self) -> int:
        return sum(block.rank for block in self.blocks)

    def signs(self) -> list[int]:
        return [block.sign for block in self.blocks for _ in range(block.rank)]

    def project(self, v: Tensor) -> Tensor:
        """u = Zᵀv over this process's coordinates: (..., N) to (..., K)."""
        u = v.new_zeros((*v.shape[:-1], self.rank))
        for block, part in self._by_block(u):
            for start, stop in spans(v.shape[-1], block.rank, v.device):
                part += v[..., start:stop] @ block.read(start, stop, v.dtype).T
        return u

    def add_product(self, layout: Layout, v: Tensor, out: Tensor) -> None:
        for block, part in self._by_block(layout.sum_shards(self.project(v))):
            for start, stop in spans(v.shape[-1], block.rank, v.device):
                out[..., start:stop] += block.sign * part @ block.read(start, stop, v.dtype)

    def add_diagonal(self, layout: Layout, out: Tensor) -> None:
        for block in self.blocks:
            for start, stop in spans(len(out), block.rank, block.values.device):
                squares = block.read(start, stop, out.dtype).square().sum(0)
                out[start:stop] += block.sign * squares.to(out)

    def merged(self, new: LowRank, context: MergeContext) -> tuple[Term, ...]:
        """Applies the reduction. The remainder of "fold" is the diagonal of what it discards."""
        settings, stored = context.settings, new.blocks[0].values
        reducer = reductions.Reducer(
            settings.reduction,
            context.layout.size,
            settings.columns_per_task,
            stored.dtype,
            context.dtype,
            context.team,
        )
        blocks, discarded = reducer(self.blocks, new.blocks)
        return (LowRank(blocks),) if discarded is None else (LowRank(blocks), Diagonal(discarded))

    def rearranged(self, change: Rearrangement) -> LowRank:
        def scattered(block: TiledRows) -> TiledRows:
            rows = block.dense(change.old.size, block.working_dtype)
            rows = change.scatter(rows, rows.new_zeros(block.rank, change.new.size))
            return TiledRows.of(rows, block.values.dtype, sign=block.sign, tasks=block.tasks)

        return self if change.only_appends else LowRank(tuple(map(scattered, self.blocks)))

    def to(self, device: torch.device) -> LowRank:
        return LowRank(tuple(block.to(device) for block in self.blocks))

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self.blocks)

    def bytes_to_add(self, layout: Layout, settings: Settings, dtype: torch.dtype) -> float:
        """The probes, their products and the new columns. A user's reduction gets a dense Z."""
        storage = settings.storage or dtype
        stored = storage.itemsize + (4 / TILE if storage == torch.int8 else 0)
        both_signs = reductions.keeps_negative(settings.reduction)
        columns = settings.columns_per_task if both_signs else settings.rank
        dense = 2 * settings.rank + (2 * self.rank if callable(settings.reduction) else 0)
        return layout.size * (dense * dtype.itemsize + columns * stored)

    def encode(self, layout: Layout) -> dict[str, Any]:
        return {"blocks": [block.encode(layout.size) for block in self.blocks]}

    @classmethod
    def decode(cls, stored: Mapping[str, Any], layout: Layout, like: Tensor) -> LowRank:
        return cls(tuple(TiledRows.decode(b, layout.size, like.device) for b in stored["blocks"]))

    @classmethod
    def zero(cls, like: Tensor) -> LowRank:
        return cls()

    def _by_block(self, u: Tensor) -> list[tuple[TiledRows, Tensor]]:
        parts = u.split([block.rank for block in self.blocks], -1) if self.blocks else ()
        return [pair for pair in zip(self.blocks, parts, strict=True) if pair[0].rank]
