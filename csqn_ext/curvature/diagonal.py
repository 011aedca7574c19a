"""The diagonal term of the curvature."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..checks import all_finite, check_choice, check_tensor
from ..settings import Settings
from .term import Layout, MergeContext, Rearrangement, Term

_VECTORS = 4  # the Fisher diagonal, a gradient, and the new anchor and diagonal


@dataclass(frozen=True, eq=False)
class Diagonal(Term):
    """diag(values). Tasks add up."""

    values: Tensor
    """(N,), non-negative."""

    def add_product(self, layout: Layout, v: Tensor, out: Tensor) -> None:
        out.addcmul_(self.values, v)

    def add_diagonal(self, layout: Layout, out: Tensor) -> None:
        out += self.values.to(out)

    def solve(self, layout: Layout, stack: Tensor, damping: float, out: Tensor) -> None:
        torch.div(stack, self.values + damping, out=out)

    def merged(self, new: Diagonal, context: MergeContext) -> tuple[Term]:
        if not all_finite(total := self.values + new.values.to(self.values)):
            raise ValueError(f"the curvature is not finite in {total.dtype}")
        return (Diagonal(total),)

    def rearranged(self, change: Rearrangement) -> Diagonal:
        return Diagonal(change.scatter(self.values, self.values.new_zeros(change.new.size)))

    def to(self, device: torch.device) -> Diagonal:
        return Diagonal(self.values.to(device))

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def bytes_to_add(self, layout: Layout, settings: Settings, dtype: torch.dtype) -> float:
        return _VECTORS * layout.size * dtype.itemsize

    def encode(self, layout: Layout) -> dict[str, Any]:
        return {"diagonal": self.values}

    @classmethod
    def decode(cls, stored: Mapping[str, Any], layout: Layout, like: Tensor) -> Diagonal:
        values = check_tensor("diagonal", stored["diagonal"], (layout.size,))
        check_choice("the diagonal's dtype", values.dtype, (like.dtype,))
        if (values < 0).any():
            raise ValueError("its diagonal has negative entries")
        return cls(values.to(like.device, copy=True).contiguous())

    @classmethod
    def zero(cls, like: Tensor) -> Diagonal:
        return cls(torch.zeros_like(like))
