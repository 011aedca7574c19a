"""The eigenbasis term of the curvature: diagonal in each layer's own rotated basis."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..settings import Settings
from ..transfers import numbers
from .layered import LayerBlock, LayeredTerm
from .matrix import LayerMatrix
from .spectral import SpectralFactor, agreed
from .spectral_sums import Sum, weighted_sums
from .term import Layout, MergeContext, Rearrangement

Factors = tuple[SpectralFactor, SpectralFactor]


@dataclass(frozen=True, eq=False)
class EigenFactors(LayerBlock):
    """G ⊗ A for two spectral factors. With D̃ = Q_gᵀ D Q_a, its quadratic is Σ gᵢ aⱼ D̃ᵢⱼ²."""

    outputs: SpectralFactor
    """G, which holds the scale."""
    inputs: SpectralFactor
    """A."""

    coverage = "basis"

    def rotate_in(self, matrix: Tensor) -> Tensor:
        return self.outputs.rotate_in(self.inputs.rotate_in(matrix).mT).mT

    def rotate_out(self, matrix: Tensor) -> Tensor:
        return self.outputs.rotate_out(self.inputs.rotate_out(matrix).mT).mT

    def times(self, matrix: Tensor) -> Tensor:
        return self.outputs.times(self.inputs.times(matrix).mT).mT

    def solve(self, stack: Sequence[Tensor], damping: float) -> Iterator[Tensor]:
        rows, columns = self.outputs.values[:, None], self.inputs.values
        for matrix in stack:
            matrix = self.rotate_in(matrix)
            if damping:
                matrix.div_((rows * columns).add_(damping))
            else:  # with no temporary of the matrix's size
                matrix.div_(rows).div_(columns)
            matrix = self.inputs.rotate_out(matrix)
            yield self.outputs.rotate_out(matrix.mT).mT

    def diagonal(self) -> Tensor:
        return torch.outer(self.outputs.diagonal(), self.inputs.diagonal())

    @classmethod
    def merged(
        cls, pairs: Sequence[tuple[EigenFactors, EigenFactors]], context: MergeContext
    ) -> list[EigenFactors]:
        sums = [[(block.outputs, block.inputs) for block in pair] for pair in pairs]
        found = zip(pairs, merged_factors(sums, context), strict=True)
        return [cls(old.matrix, *factors) for (old, _), factors in found]

    def rearranged(self, change: Rearrangement) -> EigenFactors:
        matrix, rows, columns = self.matrix.rearranged(change)
        height, width = matrix.widths(change.new.shapes)
        return EigenFactors(
            matrix, self.outputs.widened(rows, height), self.inputs.widened(columns, width)
        )

    def scaled(self, factor: float) -> EigenFactors:
        return replace(self, outputs=self.outputs.with_values(factor * self.outputs.values))

    def to(self, device: torch.device) -> EigenFactors:
        return EigenFactors(self.matrix, self.outputs.to(device), self.inputs.to(device))

    @property
    def nbytes(self) -> int:
        return self.outputs.nbytes + self.inputs.nbytes

    def encode(self) -> dict[str, Any]:
        return asdict(self.matrix) | self.outputs.encode("outputs") | self.inputs.encode("inputs")

    @classmethod
    def decode(cls, stored: Mapping[str, Any], layout: Layout, like: Tensor) -> EigenFactors:
        matrix = LayerMatrix.decode(stored, layout)
        sides = zip(("outputs", "inputs"), matrix.widths(layout.shapes), strict=True)
        return cls(matrix, *(SpectralFactor.decode(stored, side, n, like) for side, n in sides))


def merged_factors(sums: Sequence[Sequence[Factors]], context: MergeContext) -> list[Factors]:
    """One product for each sum of products. It keeps both partial traces, as the Kronecker term's
    merge does."""

    def merge() -> list[SpectralFactor]:
        read = iter(numbers([f.values.sum() for pairs in sums for pair in pairs for f in pair]))
        sides: list[Sum] = []
        for pairs in sums:
            traces = [(next(read), next(read)) for _ in pairs]
            total = sum(g * a for g, a in traces)
            sides.append([(a, pair[0]) for (_, a), pair in zip(traces, pairs, strict=True)])
            sides.append([(g / total, pair[1]) for (g, _), pair in zip(traces, pairs, strict=True)])
        return weighted_sums(sides, context.settings.directions)

    found = [factor.to(sums[0][0][0].values.device) for factor in agreed(context.team, merge)]
    return list(zip(found[::2], found[1::2], strict=True))


class Eigenbasis(LayeredTerm[EigenFactors]):
    """The term of `base="eigen"`. No parameter is in two of its layers."""

    key = "eigenbasis"
    block = EigenFactors

    def bytes_to_add(self, layout: Layout, settings: Settings, dtype: torch.dtype) -> float:
        """Sketches of twice as many directions, the new task's bases, and the merged ones."""
        if settings.base != "eigen":
            return 0
        widths = (n for s in layout.whole.shapes if len(s) > 1 for n in (s[0], s[1:].numel() + 1))
        return dtype.itemsize * sum(n * min(3 * n, 4 * settings.directions + 4) for n in widths)

    @classmethod
    def decode(cls, stored: Mapping[str, Any], layout: Layout, like: Tensor) -> Eigenbasis:
        term = super().decode(stored, layout, like)
        indices = [index for layer in term.layers for index in layer.indices]
        if len(set(indices)) != len(indices):
            raise ValueError("a parameter is in the basis of two layers")
        return term
