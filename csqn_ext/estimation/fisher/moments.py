"""The second moment Σ x xᵀ of a stream of rows, in two passes and without its n × n matrix."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ...curvature.spectral import SpectralFactor, leading_eigenvectors

DENSE_WIDTH = 4
"""Up to so many times the number of directions, the whole matrix is as cheap as a sketch of it."""


class Moment:
    """Takes in rows, and diagonal matrices. A subclass says what it keeps of the rows."""

    def __init__(self, width: int, like: Tensor, kept: tuple[int, ...]) -> None:
        self.axes = like.new_zeros(width)
        """The sum of the diagonal matrices."""
        self.rows = like.new_zeros(kept)
        self.row_trace = like.new_zeros(())

    def add(self, rows: Tensor, weight: float) -> None:
        raise NotImplementedError

    def trace(self) -> float:
        return (self.axes.sum() + self.row_trace).item()

    def tensors(self) -> list[Tensor]:
        """All that it has summed."""
        return [self.axes, self.rows, self.row_trace]


class Sketch(Moment):
    """The first pass: the product with a random test matrix of twice as many columns as needed."""

    def __init__(self, width: int, like: Tensor, directions: int) -> None:
        self.directions = directions
        dense = width <= DENSE_WIDTH * directions
        self.test = None if dense else _test_matrix(width, 2 * directions, like.dtype, like.device)
        super().__init__(width, like, (width, width if dense else 2 * directions))

    def add(self, rows: Tensor, weight: float) -> None:
        self.rows.addmm_(rows.T, rows if self.test is None else rows @ self.test, alpha=weight)
        self.row_trace += weight * torch.linalg.vector_norm(rows).square()


class RotatedSquares(Moment):
    """The second pass: the exact diagonal in the basis that the first has found."""

    def __init__(self, basis: SpectralFactor) -> None:
        self.basis = basis
        super().__init__(len(basis.values), basis.values, (len(basis.values),))

    def add(self, rows: Tensor, weight: float) -> None:
        squares = self.basis.rotate_in(rows).square_().sum(0)
        self.rows.add_(squares, alpha=weight)
        self.row_trace += weight * squares.sum()

    def values(self) -> Tensor:
        return self.rows + self.basis.values_of_diagonal(self.axes)


def leading_basis(parts: Sequence[tuple[float, Sketch]]) -> SpectralFactor:
    """The basis for a weighted sum of moments, in float64 on the CPU. A diagonal keeps its axes."""
    first = parts[0][1]
    axes, product = (
        torch.stack([weight * getattr(part, name).cpu().double() for weight, part in parts]).sum(0)
        for name in ("axes", "rows")
    )
    if not product.any():
        return SpectralFactor.on_axes(axes)
    if first.test is None:
        vectors = leading_eigenvectors(product + axes.diag(), first.directions)
    else:
        # The Nyström approximation is R Rᵀ, and the eigenvectors of RᵀR give its own.
        test = first.test.cpu().double()
        product.addcmul_(axes[:, None], test)
        values, vectors = torch.linalg.eigh(test.T @ product)
        root = product @ (vectors / values.clamp(min=1e-6 * values[-1]).sqrt())
        vectors = root @ leading_eigenvectors(root.T @ root, first.directions)
    return SpectralFactor.along(vectors)


@functools.lru_cache(maxsize=16)
def _test_matrix(width: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Layers of one width share it, and so do all processes."""
    generator = torch.Generator().manual_seed(width)
    test = torch.randn(width, columns, generator=generator, dtype=torch.float32, device="cpu")
    return test.to(device, dtype)


def forget_test_matrices() -> None:
    _test_matrix.cache_clear()
