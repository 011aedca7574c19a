"""The diagonal term of the curvature."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import parameters
from ..checks import all_finite, check_choice, check_indices, check_tensor
from ..settings import Settings
from .term import Layout, MergeContext, Rearrangement, Term

_VECTORS = 4  # the Fisher diagonal, a gradient, and the new anchor and diagonal


@dataclass(frozen=True, eq=False)
class Diagonal(Term):
    """A diagonal matrix, which stores nothing for the parameters that it does not cover, such as
    those with a basis. Tasks add up."""

    values: Tensor
    """The non-negative entries of the covered parameters, as one vector."""
    indices: tuple[int, ...] | None = None
    """The covered parameters, in order; None for all. It is the same on every process."""

    @classmethod
    def of(cls, parts: Mapping[int, Tensor], like: Tensor) -> Diagonal:
        """A copy of some parameters' values, by their indices, with `like`'s dtype and device."""
        indices = tuple(sorted(parts))
        values = parameters.flatten([parts[i] for i in indices], like.dtype, like.device)
        return cls(values, indices)

    def parts(self, layout: Layout) -> dict[int, Tensor]:
        """Views, by the indices of the covered parameters."""
        indices = range(len(layout.shapes)) if self.indices is None else self.indices
        return dict(zip(indices, layout.select(indices).split(self.values), strict=True))

    def dense(self, layout: Layout) -> Tensor:
        """(N,). It is no copy if all parameters are covered."""
        if len(self.values) == layout.size:
            return self.values
        self.add_diagonal(layout, whole := self.values.new_zeros(layout.size))
        return whole

    def without_zeros(self, layout: Layout, candidates: set[int]) -> Diagonal:
        """Stops covering those of some parameters whose values are all zero. Under FSDP2 this is
        collective, unless there are none to look at."""
        parts = self.parts(layout)
        if not (indices := sorted(candidates & parts.keys())):
            return self
        nonzero = layout.sum_shards(torch.stack([parts[i].any() for i in indices]).float()).tolist()
        dropped = {i for i, count in zip(indices, nonzero, strict=True) if not count}
        kept = {i: part for i, part in parts.items() if i not in dropped}
        return Diagonal.of(kept, self.values) if dropped else self

    def add_product(self, layout: Layout, v: Tensor, out: Tensor) -> None:
        factors, sums = layout.split(v), layout.split(out)
        for i, part in self.parts(layout).items():
            sums[i].addcmul_(part, factors[i])

    def add_diagonal(self, layout: Layout, out: Tensor) -> None:
        sums = layout.split(out)
        for i, part in self.parts(layout).items():
            sums[i].add_(part.to(out))

    def solve(self, layout: Layout, stack: Tensor, damping: float, out: Tensor) -> None:
        torch.div(stack, self.dense(layout) + damping, out=out)

    def merged(self, new: Diagonal, context: MergeContext) -> tuple[Term]:
        layout, like = context.layout, self.values
        old, added = self.parts(layout), new.parts(layout)
        total = Diagonal.of(added | old, like)
        sums = total.parts(layout)
        for i in old.keys() & added.keys():
            sums[i].add_(added[i].to(like))
        if not all_finite(total.values):
            raise ValueError(f"the curvature is not finite in {like.dtype}")
        return (total,)

    def rearranged(self, change: Rearrangement) -> Diagonal:
        old, zero = self.parts(change.old), self.values.new_zeros(())
        covered = (i for i, source in enumerate(change.sources) if source in old)
        parts = {i: change.carried(i, old, zero.expand(change.new.shapes[i])) for i in covered}
        return Diagonal.of(parts, self.values)

    def scaled(self, factor: float) -> Diagonal:
        return replace(self, values=factor * self.values)

    def to(self, device: torch.device) -> Diagonal:
        return replace(self, values=self.values.to(device))

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def bytes_to_add(self, layout: Layout, settings: Settings, dtype: torch.dtype) -> float:
        if settings.base == "eigen" and not settings.rank:
            return 2 * layout.size  # the anchor alone, which may have 16 bits
        return _VECTORS * layout.size * dtype.itemsize

    def encode(self, layout: Layout) -> dict[str, Any]:
        return {"diagonal": self.values, "diagonal_of": list(self.parts(layout))}

    @classmethod
    def decode(cls, stored: Mapping[str, Any], layout: Layout, like: Tensor) -> Diagonal:
        indices = check_indices("diagonal_of", stored["diagonal_of"], len(layout.shapes))
        values = check_tensor("diagonal", stored["diagonal"], (layout.select(indices).size,))
        check_choice("the diagonal's dtype", values.dtype, (like.dtype,))
        return cls(values.to(like.device, copy=True).contiguous(), indices).checked()

    def checked(self) -> Diagonal:
        """Raises ValueError for negative or non-finite values, as a damaged file may hold."""
        if (check_tensor("diagonal", self.values, ("n",)) < 0).any():
            raise ValueError("its diagonal has negative entries")
        return self

    @classmethod
    def zero(cls, like: Tensor) -> Diagonal:
        return cls(like.new_empty(0), ())
