"""B0 of one task: what its low-rank term corrects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import kronecker, parameters
from ..kronecker import Layer


@dataclass(frozen=True)
class Base:
    diagonal: Tensor
    """Zero where a layer has Kronecker factors."""
    layers: tuple[Layer, ...] = ()
    shapes: Sequence[torch.Size] = ()

    def whole_diagonal(self) -> Tensor:
        if not self.layers:
            return self.diagonal
        diagonal = self.diagonal.clone()
        kronecker.add_diagonals(self.layers, parameters.split(diagonal, self.shapes))
        return diagonal

    def times(self, vector: Tensor) -> Tensor:
        product = self.diagonal * vector
        if self.layers:
            parts, out = (parameters.split(flat, self.shapes) for flat in (vector, product))
            kronecker.add_products(self.layers, parts, out, 0)
        return product

    def solve(self, stack: Tensor, damping: float) -> Tensor:
        """Each row times (B0 + damping · I)⁻¹."""
        solved = stack / (self.diagonal + damping)
        for layer in self.layers:
            parts, out = (parameters.split(flat, self.shapes) for flat in (stack, solved))
            (a, right), (g, left) = (
                torch.linalg.eigh(m.double()) for m in (layer.inputs, layer.outputs)
            )
            values = (torch.outer(g, a).clamp_(min=0) + damping).to(stack)
            left, right = left.to(stack), right.to(stack)
            for row in range(len(stack)):
                matrix = layer.pack([part[row] for part in parts])
                for index, piece in layer.unpack(
                    left @ (left.T @ matrix @ right / values) @ right.T
                ):
                    out[index][row] = piece.reshape(self.shapes[index])
        return solved
