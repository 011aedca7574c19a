"""A layer's weight and bias, seen as the one matrix [weight | bias]."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..checks import check_count
from .term import Layout, Rearrangement


@dataclass(frozen=True)
class LayerMatrix:
    """Its rows are the layer's outputs, and its columns the inputs, with the bias last."""

    weight: int
    """An index into the protected parameters, as `bias` is."""
    bias: int | None = None
    split: int = 1
    """So many of the weight's leading dimensions make up one side, and the others the other."""
    transposed: bool = False
    """Whether the leading dimensions are the inputs, as in GPT-2's layers and in embeddings."""

    @property
    def indices(self) -> tuple[int, ...]:
        return (self.weight,) if self.bias is None else (self.weight, self.bias)

    def widths(self, shapes: Sequence[torch.Size]) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        rows, columns = (side.numel() for side in self._sides(shapes[self.weight]))
        return rows, columns + (self.bias is not None)

    def of_weight(self, tensor: Tensor, leading: int = 0) -> Tensor:
        """The weight's columns, after so many leading dimensions. A view, if it is contiguous."""
        matrix = tensor.flatten(leading + self.split).flatten(leading, -2)
        return matrix.mT if self.transposed else matrix

    def pack(self, parts: Sequence[Tensor], leading: int = 0) -> Tensor:
        """The matrix, from one tensor per protected parameter."""
        weight = self.of_weight(parts[self.weight], leading)
        return weight if self.bias is None else torch.cat([weight, parts[self.bias][..., None]], -1)

    def unpack(
        self, matrix: Tensor, shapes: Sequence[torch.Size] | Mapping[int, torch.Size]
    ) -> list[tuple[int, Tensor]]:
        """Each parameter's index, and its share of `matrix` in its own shape."""
        weight = matrix if self.bias is None else matrix[..., :-1]
        weight = weight.mT if self.transposed else weight
        pieces = [(self.weight, weight.reshape(*matrix.shape[:-2], *shapes[self.weight]))]
        return pieces if self.bias is None else [*pieces, (self.bias, matrix[..., -1])]

    def rearranged(self, change: Rearrangement) -> tuple[LayerMatrix, Tensor, Tensor]:
        """The matrix after the change, and where its old rows and old columns are in it."""
        bias = None if self.bias is None else change.sources.index(self.bias)
        moved = replace(self, weight=change.sources.index(self.weight), bias=bias)
        old, new = change.old.shapes[self.weight], change.new.shapes[moved.weight]
        rows, columns = (
            torch.arange(after.numel()).view(after)[tuple(map(slice, before))].flatten()
            for before, after in zip(self._sides(old), self._sides(new), strict=True)
        )
        if bias is not None:
            columns = torch.cat([columns, torch.tensor([self._sides(new)[1].numel()])])
        return moved, rows, columns

    @classmethod
    def decode(cls, stored: Mapping[str, Any], layout: Layout) -> LayerMatrix:
        weight, bias = check_count("a layer's weight", stored["weight"], 0), stored["bias"]
        split = check_count("a layer's split", stored.get("split", 1), 1)
        matrix = cls(weight, bias, split, stored.get("transposed") is True)
        fits = split < len(layout.shapes[weight])
        if fits and bias is not None:
            rows = matrix.widths(layout.shapes)[0]
            fits = layout.shapes[check_count("its bias", bias, 0)] == (rows,)
        if not fits:
            raise ValueError(f"protected parameters {weight} and {bias} are not a layer's")
        return matrix

    def _sides(self, shape: torch.Size) -> tuple[torch.Size, torch.Size]:
        first, second = shape[: self.split], shape[self.split :]
        return (second, first) if self.transposed else (first, second)
