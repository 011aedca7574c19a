"""Sums of terms: one task's base, and all that is remembered of the old tasks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import parameters
from ..checks import check_tensor
from .adapters import Adapters
from .anchor import Anchor
from .diagonal import Diagonal
from .eigenbasis import Eigenbasis
from .kronecker import Kronecker
from .layered import LayeredTerm, LocalBlock
from .low_rank import LowRank
from .term import Layout, MergeContext, Rearrangement, Term
from .tiles import TiledRows

T = TypeVar("T", bound=Term)

KINDS: tuple[type[Term], ...] = (Diagonal, LowRank, Kronecker, Eigenbasis, Adapters)
"""A curvature has one term of each of these kinds, in this order."""


@dataclass(frozen=True, eq=False, repr=False)
class TermSum:
    """A sum of terms over one layout. The first is a `Diagonal`."""

    layout: Layout
    terms: tuple[Term, ...]

    def term(self, kind: type[T]) -> T:
        return next(term for term in self.terms if isinstance(term, kind))

    @property
    def diagonal(self) -> Tensor:
        """The values of the diagonal term, (N,). It may be a copy."""
        return self.term(Diagonal).dense(self.layout)

    @property
    def layers(self) -> list[LocalBlock]:
        """The blocks of all the terms that have one per layer."""
        return [block for t in self.terms if isinstance(t, LayeredTerm) for block in t.layers]

    def trimmed_diagonal(self) -> Diagonal:
        """The diagonal term, without the zeros of the parameters that a layer's block covers."""
        in_blocks = {index for block in self.layers for index in block.indices}
        return self.term(Diagonal).without_zeros(self.layout, in_blocks)

    def times(self, v: Tensor) -> Tensor:
        """The product with (N,) or (M, N), which has the terms' device and at least their dtype."""
        product = torch.zeros_like(v)
        with torch.autocast(v.device.type, enabled=False):
            for term in self.terms:
                term.add_product(self.layout, v, product)
        return product

    def whole_diagonal(self) -> Tensor:
        """The diagonal of the sum."""
        if len(self.terms) == 1:
            return self.diagonal
        total = self.term(Diagonal).values.new_zeros(self.layout.size)
        for term in self.terms:
            term.add_diagonal(self.layout, total)
        return total

    def solve(self, stack: Tensor, damping: float) -> Tensor:
        """Each row times (sum + damping · I)⁻¹, for terms that cover different parameters."""
        solved = torch.empty_like(stack)
        for term in self.terms:
            term.solve(self.layout, stack, damping, solved)
        return solved


@dataclass(frozen=True, eq=False, repr=False)
class Curvature(TermSum):
    """The matrix B of the old tasks, around the anchor θ*, over N protected parameters.

    It never changes: a consolidation makes a new one, which shares the old blocks of Z.
    """

    origin: Anchor
    """θ*, as it is stored."""
    tasks: int = 0

    @classmethod
    def of(
        cls, layout: Layout, anchor: Anchor | Tensor, terms: Iterable[Term], tasks: int
    ) -> Curvature:
        """The kinds of term that are not given are zero."""
        given = {type(term): term for term in terms}
        origin = anchor if isinstance(anchor, Anchor) else Anchor.of_flat(anchor, layout)
        every = (given.get(kind) or kind.zero(origin.like) for kind in KINDS)
        anchors = origin.parts(layout)
        return cls(layout, tuple(term.anchored(layout, anchors) for term in every), origin, tasks)

    @classmethod
    def empty(cls) -> Curvature:
        return cls.of(Layout(()), torch.empty(0, dtype=torch.float32), (), 0)

    @property
    def anchor(self) -> Tensor:
        """θ*, (N,), in the curvature's dtype. It may be a copy."""
        return self.origin.flat(self.layout, self.like.dtype)

    @property
    def like(self) -> Tensor:
        """An empty tensor with the dtype and device in which the curvature is computed."""
        return self.origin.like

    @property
    def shapes(self) -> tuple[torch.Size, ...]:
        return self.layout.shapes

    @property
    def mesh(self) -> Any:
        return self.layout.mesh

    @property
    def size(self) -> int:
        """N."""
        return self.layout.size

    @property
    def blocks(self) -> tuple[TiledRows, ...]:
        """The blocks of Z."""
        return self.term(LowRank).blocks

    @property
    def rank(self) -> int:
        """K, the number of stored columns of Z."""
        return self.term(LowRank).rank

    @property
    def nbytes(self) -> int:
        """The bytes that this process holds."""
        return self.origin.nbytes + sum(term.nbytes for term in self.terms)

    @torch.no_grad()
    def matvec(self, v: Tensor) -> Tensor:
        """B·v without λ, for one vector (N,) or a stack (M, N), in v's dtype and on its device."""
        stacked = isinstance(v, Tensor) and v.ndim == 2
        if self.tasks == 0 and isinstance(v, Tensor):
            return torch.zeros_like(v)
        check_tensor("v", v, ("M", self.size) if stacked else (self.size,))
        work = v.to(self.like.device, torch.promote_types(v.dtype, self.like.dtype))
        product = self.times(work.contiguous())
        return product.to(v.device, v.dtype if v.is_floating_point() else product.dtype)

    @torch.no_grad()
    def with_task(self, new: Sequence[Term], anchor: Anchor, context: MergeContext) -> Curvature:
        """Merges in one more task's terms, and moves the anchor."""
        terms, pending = {type(term): term for term in self.terms}, list(new)
        while pending:
            term = pending.pop(0)
            terms[type(term)], *remainders = terms[type(term)].merged(term, context)
            pending += remainders
        return Curvature.of(self.layout, anchor, terms.values(), self.tasks + 1)

    def with_terms(self, *terms: Term) -> Curvature:
        """With these in place of its own terms of their kinds."""
        return Curvature.of(self.layout, self.origin, (*self.terms, *terms), self.tasks)

    def to(self, device: torch.device) -> Curvature:
        terms = (term.to(device) for term in self.terms)
        return Curvature.of(self.layout, self.origin.to(device), terms, self.tasks)

    def rearranged(
        self, layout: Layout, sources: Sequence[int | None], params: Sequence[Tensor]
    ) -> Curvature:
        """The same quadratic over other tensors; see `Rearrangement`. What is new is anchored where
        `params` are. Before the first task, they also decide the dtype."""
        change = Rearrangement(self.layout, layout, sources)
        dtype = parameters.compute_dtype(params)
        like = self.like if self.tasks else self.like.to(dtype)
        terms = [term.rearranged(change) for term in self.terms] if self.tasks else ()
        return Curvature.of(layout, self.origin.rearranged(change, params, like), terms, self.tasks)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Users may have pickled a curvature when its anchor was one flat tensor."""
        if "anchor" in state:
            state["origin"] = Anchor.of_flat(state.pop("anchor"), state["layout"])
        vars(self).update(state)

    def __repr__(self) -> str:
        return f"Curvature(tasks={self.tasks}, size={self.size}, rank={self.rank})"
