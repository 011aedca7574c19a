"""What the terms with one block per layer have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from .matrix import LayerMatrix
from .term import Layout, MergeContext, Rearrangement, Term

B = TypeVar("B", bound="LayerBlock")
L = TypeVar("L", bound="LayeredTerm")


@dataclass(frozen=True, eq=False)
class LayerBlock(ABC):
    """One layer's block of B. Its methods are those of `Term`, on the layer's matrix."""

    matrix: LayerMatrix

    @abstractmethod
    def times(self, matrix: Tensor) -> Tensor: ...

    @abstractmethod
    def solve(self, stack: Sequence[Tensor], damping: float) -> Iterator[Tensor]: ...

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    @abstractmethod
    def merged(self: B, new: B, context: MergeContext) -> B: ...

    @abstractmethod
    def rearranged(self: B, change: Rearrangement) -> B: ...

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
class LayeredTerm(Term, Generic[B]):
    """A block-diagonal matrix. The step takes it a layer at a time, with no temporary of size N."""

    key: ClassVar[str]
    """Its entry in a checkpoint."""
    block: ClassVar[type[LayerBlock]]

    layers: tuple[B, ...] = ()

    def add_product(self, layout: Layout, v: Tensor, out: Tensor) -> None:
        parts, sums = layout.split(v), layout.split(out)
        for layer in self.layers:
            product = layer.times(layer.matrix.pack(parts, v.ndim - 1))
            for index, piece in layer.matrix.unpack(product, layout.shapes):
                sums[index].add_(piece)

    def add_diagonal(self, layout: Layout, out: Tensor) -> None:
        sums = layout.split(out)
        for layer in self.layers:
            for index, piece in layer.matrix.unpack(layer.diagonal(), layout.shapes):
                sums[index].add_(piece.to(out))

    def solve(self, layout: Layout, stack: Tensor, damping: float, out: Tensor) -> None:
        parts, solved = layout.split(stack), layout.split(out)
        for layer in self.layers:
            for row, matrix in enumerate(
                layer.solve(layer.matrix.pack(parts, 1).unbind(), damping)
            ):
                for index, piece in layer.matrix.unpack(matrix, layout.shapes):
                    solved[index][row] = piece

    def merged(self: L, new: L, context: MergeContext) -> tuple[Term]:
        layers = {layer.matrix: layer for layer in self.layers}
        for layer in new.layers:
            earlier = layers.get(layer.matrix)
            layers[layer.matrix] = layer if earlier is None else earlier.merged(layer, context)
        return (replace(self, layers=tuple(layers.values())),)

    def rearranged(self: L, change: Rearrangement) -> L:
        return replace(self, layers=tuple(layer.rearranged(change) for layer in self.layers))

    def to(self: L, device: torch.device) -> L:
        return replace(self, layers=tuple(layer.to(device) for layer in self.layers))

    @property
    def nbytes(self) -> int:
        return sum(layer.nbytes for layer in self.layers)

    def encode(self, layout: Layout) -> dict[str, Any]:
        return {self.key: [layer.encode() for layer in self.layers]}

    @classmethod
    def decode(cls: type[L], stored: Mapping[str, Any], layout: Layout, like: Tensor) -> L:
        return cls(tuple(cls.block.decode(layer, layout, like) for layer in stored[cls.key]))

    @classmethod
    def zero(cls: type[L], like: Tensor) -> L:
        return cls()
