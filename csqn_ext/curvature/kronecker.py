"""The Kronecker term of the curvature: two dense factors per layer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..checks import check_tensor
from ..settings import Settings
from .layered import LayerBlock, LayeredTerm
from .matrix import LayerMatrix
from .term import Layout, MergeContext, Rearrangement

MAX_FACTOR_WIDTH = 4096


def has_narrow_factors(shape: torch.Size) -> bool:
    """Whether a weight of this shape is small enough for two dense factors."""
    return len(shape) > 1 and max(shape[0], shape[1:].numel()) <= MAX_FACTOR_WIDTH


@dataclass(frozen=True, eq=False)
class KroneckerFactors(LayerBlock):
    """G ⊗ A, whose product with the layer's matrix D is G D A."""

    inputs: Tensor
    """A, the second moment of the layer's inputs, scaled to trace 1."""
    outputs: Tensor
    """G, the second moment of the gradients at its outputs, with the rest of the scale."""

    coverage = "factors"

    def times(self, matrix: Tensor) -> Tensor:
        return self.outputs.to(matrix) @ matrix @ self.inputs.to(matrix)

    def solve(self, stack: Sequence[Tensor], damping: float) -> Iterator[Tensor]:
        dtype, device = self.inputs.dtype, self.inputs.device
        (a, right), (g, left) = (
            torch.linalg.eigh(m.cpu().double()) for m in (self.inputs, self.outputs)
        )
        values = (torch.outer(g, a).clamp_(min=0) + damping).to(dtype).to(device)
        left, right = left.to(dtype).to(device), right.to(dtype).to(device)
        return (left @ (left.T @ matrix @ right / values) @ right.T for matrix in stack)

    def diagonal(self) -> Tensor:
        return torch.outer(self.outputs.diagonal(), self.inputs.diagonal())

    @classmethod
    def merged(
        cls, pairs: Sequence[tuple[KroneckerFactors, KroneckerFactors]], context: MergeContext
    ) -> list[KroneckerFactors]:
        """G adds up, and A is the mean weighted by the trace of G.

        The result keeps both partial traces of the sum of the two products, and is that sum
        whenever the tasks agree in either factor up to scale.
        """
        found = []
        for old, new in pairs:
            outputs = old.outputs + new.outputs
            inputs = old.inputs.lerp(new.inputs, new.outputs.trace() / outputs.trace())
            found.append(replace(old, inputs=inputs, outputs=outputs))
        return found

    def rearranged(self, change: Rearrangement) -> KroneckerFactors:
        def widened(factor: Tensor, places: Tensor, width: int) -> Tensor:
            if width == len(factor):
                return factor
            wide = factor.new_zeros(width, width)
            wide[places[:, None], places] = factor
            return wide

        matrix, rows, columns = self.matrix.rearranged(change)
        height, width = matrix.widths(change.new.shapes)
        return KroneckerFactors(
            matrix, widened(self.inputs, columns, width), widened(self.outputs, rows, height)
        )

    def scaled(self, factor: float) -> KroneckerFactors:
        return replace(self, outputs=factor * self.outputs)

    def to(self, device: torch.device) -> KroneckerFactors:
        return replace(self, inputs=self.inputs.to(device), outputs=self.outputs.to(device))

    @property
    def nbytes(self) -> int:
        return self.inputs.nbytes + self.outputs.nbytes

    def encode(self) -> dict[str, Any]:
        indices = {"weight": self.matrix.weight, "bias": self.matrix.bias}
        return {**indices, "inputs": self.inputs, "outputs": self.outputs}

    @classmethod
    def decode(cls, stored: Mapping[str, Any], layout: Layout, like: Tensor) -> KroneckerFactors:
        matrix = LayerMatrix.decode(stored, layout)
        outputs, inputs = (
            check_tensor(f"a layer's {side}", stored[side], (n, n)).to(like, copy=True)
            for side, n in zip(("outputs", "inputs"), matrix.widths(layout.shapes), strict=True)
        )
        return cls(matrix, inputs, outputs)


class Kronecker(LayeredTerm[KroneckerFactors]):
    """The term of `base="kronecker"`."""

    key = "layers"
    block = KroneckerFactors

    def anchored(self, layout: Layout, anchors: Sequence[Tensor]) -> Kronecker:
        if self.layers and layout.mesh is not None:
            raise ValueError("base='kronecker' cannot be used on parameters that FSDP2 shards")
        return self

    def bytes_to_add(self, layout: Layout, settings: Settings, dtype: torch.dtype) -> float:
        """The new task's factors, and the merged ones."""
        if settings.base != "kronecker":
            return 0
        narrow = filter(has_narrow_factors, layout.shapes)
        return 2 * dtype.itemsize * sum(s[0] ** 2 + (s[1:].numel() + 1) ** 2 for s in narrow)
