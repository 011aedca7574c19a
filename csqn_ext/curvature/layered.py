"""What the terms with one block per layer have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from .matrix import LayerMatrix
from .term import Layout, MergeContext, Rearrangement, Term

B = TypeVar("B", bound="LocalBlock")
L = TypeVar("L", bound="LayeredTerm")

Pieces = list[tuple[int, Tensor]]
"""Indices of protected parameters, each with a tensor in that parameter's shape."""


class LocalBlock(ABC):
    """A block of B over a few parameters. Its methods are those of `Term`, but take one tensor per
    protected parameter in place of a flat vector. Under FSDP2 every process holds all of it, and it
    describes the whole parameters."""

    coverage: ClassVar[str]
    """The word for this kind of block in a report's `coverage`."""

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """Identifies the layer, so that two tasks' blocks for it can be merged."""

    @property
    @abstractmethod
    def indices(self) -> tuple[int, ...]:
        """The indices of its parameters among the protected ones."""

    @abstractmethod
    def products(self, parts: Sequence[Tensor], leading: int) -> Pieces:
        """The product with a vector, or with a stack if the parts have a leading dimension."""

    @abstractmethod
    def diagonals(self, shapes: Sequence[torch.Size]) -> Pieces: ...

    def solutions(self, parts: Sequence[Tensor], damping: float) -> Iterator[Pieces]:
        """For each row of a stack, the result of `Term.solve` on this block's parameters."""
        return iter(())

    @classmethod
    @abstractmethod
    def merged(cls: type[B], pairs: Sequence[tuple[B, B]], context: MergeContext) -> list[B]:
        """One block for each pair of an old and a new one."""

    @abstractmethod
    def rearranged(self: B, change: Rearrangement) -> B: ...

    @abstractmethod
    def scaled(self: B, factor: float) -> B: ...

    @abstractmethod
    def to(self: B, device: torch.device) -> B: ...

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def encode(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def decode(cls: type[B], stored: Mapping[str, Any], layout: Layout, like: Tensor) -> B: ...


@dataclass(frozen=True, eq=False)
class LayerBlock(LocalBlock):
    """A block that is a quadratic in one layer's matrix."""

    matrix: LayerMatrix

    @abstractmethod
    def times(self, matrix: Tensor) -> Tensor: ...

    @abstractmethod
    def solve(self, stack: Sequence[Tensor], damping: float) -> Iterator[Tensor]: ...

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    @property
    def key(self) -> Hashable:
        return self.matrix

    @property
    def indices(self) -> tuple[int, ...]:
        return self.matrix.indices

    def moved(self, params: Sequence[Tensor], anchors: Sequence[Tensor]) -> Tensor:
        """D, the matrix's distance from its anchor, in at least float32."""
        anchor = self.matrix.pack(anchors)
        anchor = anchor.to(torch.promote_types(anchor.dtype, torch.float32))
        return self.matrix.pack(params).to(anchor.device) - anchor

    def products(self, parts: Sequence[Tensor], leading: int) -> Pieces:
        shapes = {i: parts[i].shape[leading:] for i in self.indices}
        return self.matrix.unpack(self.times(self.matrix.pack(parts, leading)), shapes)

    def diagonals(self, shapes: Sequence[torch.Size]) -> Pieces:
        return self.matrix.unpack(self.diagonal(), shapes)

    def solutions(self, parts: Sequence[Tensor], damping: float) -> Iterator[Pieces]:
        shapes = {i: parts[i].shape[1:] for i in self.indices}
        solved = self.solve(self.matrix.pack(parts, 1).unbind(), damping)
        return (self.matrix.unpack(matrix, shapes) for matrix in solved)

    def energy(self, params: Sequence[Tensor], anchors: Sequence[Tensor]) -> Tensor:
        """Its share of dᵀBd."""
        moved = self.moved(params, anchors)
        return (moved * self.times(moved)).sum()

    def gradients(self, params: Sequence[Tensor], anchors: Sequence[Tensor]) -> Pieces:
        """The gradients of half its energy, each in its parameter's shape."""
        shapes = {i: anchors[i].shape for i in self.indices}
        return self.matrix.unpack(self.times(self.moved(params, anchors)), shapes)


@dataclass(frozen=True, eq=False)
class LayeredTerm(Term, Generic[B]):
    """A block-diagonal matrix. The step takes it a layer at a time, with no temporary of size N."""

    key: ClassVar[str]
    """Its entry in a checkpoint."""
    block: ClassVar[type[LocalBlock]]

    layers: tuple[B, ...] = ()

    def whole_layers(self, layout: Layout) -> Sequence[B]:
        """The blocks, ready for whole parameters. Under FSDP2 this may be collective."""
        return self.layers

    def add_product(self, layout: Layout, v: Tensor, out: Tensor) -> None:
        parts, sums = layout.split(v), layout.split(out)
        for layer in self.whole_layers(layout):
            for index, piece in layer.products(layout.gathered(parts, layer.indices), v.ndim - 1):
                sums[index].add_(layout.own(index, piece))

    def add_diagonal(self, layout: Layout, out: Tensor) -> None:
        sums = layout.split(out)
        for layer in self.whole_layers(layout):
            for index, piece in layer.diagonals(layout.whole.shapes):
                sums[index].add_(layout.own(index, piece).to(out))

    def solve(self, layout: Layout, stack: Tensor, damping: float, out: Tensor) -> None:
        parts, solved = layout.split(stack), layout.split(out)
        for layer in self.layers:
            for row, pieces in enumerate(layer.solutions(parts, damping)):
                for index, piece in pieces:
                    solved[index][row] = piece

    def merged(self: L, new: L, context: MergeContext) -> tuple[Term]:
        layers = {layer.key: layer for layer in self.layers}
        pairs = [(layers[layer.key], layer) for layer in new.layers if layer.key in layers]
        merged = self.block.merged(pairs, context) if pairs else []
        layers |= {layer.key: layer for layer in (*new.layers, *merged)}
        return (replace(self, layers=tuple(layers.values())),)

    def rearranged(self: L, change: Rearrangement) -> L:
        change = Rearrangement(change.old.whole, change.new.whole, change.sources)
        return replace(self, layers=tuple(layer.rearranged(change) for layer in self.layers))

    def scaled(self: L, factor: float) -> L:
        return replace(self, layers=tuple(layer.scaled(factor) for layer in self.layers))

    def to(self: L, device: torch.device) -> L:
        return replace(self, layers=tuple(layer.to(device) for layer in self.layers))

    @property
    def nbytes(self) -> int:
        return sum(layer.nbytes for layer in self.layers)

    def encode(self, layout: Layout) -> dict[str, Any]:
        return {self.key: [layer.encode() for layer in self.layers]}

    @classmethod
    def decode(cls: type[L], stored: Mapping[str, Any], layout: Layout, like: Tensor) -> L:
        return cls(tuple(cls.block.decode(b, layout.whole, like) for b in stored[cls.key]))

    @classmethod
    def zero(cls: type[L], like: Tensor) -> L:
        return cls()
