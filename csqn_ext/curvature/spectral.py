"""A symmetric matrix that is diagonal in a basis of k reflections."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import precision
from ..checks import check_tensor

_SUBSPACE_ITERATIONS = 3
_TIED = 1e-6


@dataclass(frozen=True, eq=False)
class SpectralFactor:
    """Q diag(values) Qᵀ, where Q = I − Y T Yᵀ is the product of k Householder reflections.

    Q is a whole orthogonal matrix whose first k columns are a factor's leading eigenvectors. It
    takes k · n numbers to store, and 4k operations per element to apply.
    """

    reflectors: Tensor
    """Y, (n, k). Whatever it holds, Q is orthogonal."""
    values: Tensor
    """(n,), non-negative."""

    @classmethod
    def along(cls, directions: Tensor) -> SpectralFactor:
        """The basis that starts with these orthonormal (n, k) directions, with all values zero."""
        packed, scales = torch.geqrf(directions)
        reflectors = packed.tril(-1)
        reflectors.diagonal().fill_(1)
        return cls((reflectors * scales.sqrt()).contiguous(), directions.new_zeros(len(directions)))

    @classmethod
    def on_axes(cls, values: Tensor) -> SpectralFactor:
        return cls(values.new_zeros(len(values), 0), values)

    @functools.cached_property
    def mixing(self) -> Tensor:
        """T, (k, k)."""
        with (
            torch.autocast(self.values.device.type, enabled=False),
            torch.inference_mode(False),
            precision.without_tf32() if self.values.is_cuda else contextlib.nullcontext(),
        ):
            gram = self.reflectors.T @ self.reflectors
            halves = (gram.diagonal() / 2).masked_fill_(gram.diagonal() == 0, 1)
            identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
            inverse = gram.triu(1) + halves.diag()
            return torch.linalg.solve_triangular(inverse, identity, upper=True).contiguous()

    def rotate_in(self, rows: Tensor) -> Tensor:
        """rows · Q: their coordinates in this basis."""
        y = self.reflectors.to(rows)
        return rows - rows @ y @ self.mixing.to(rows) @ y.T

    def rotate_out(self, rows: Tensor) -> Tensor:
        """rows · Qᵀ."""
        y = self.reflectors.to(rows)
        return rows - rows @ y @ self.mixing.to(rows).T @ y.T

    def times(self, rows: Tensor) -> Tensor:
        """rows · Q diag(values) Qᵀ."""
        return self.rotate_out(self.rotate_in(rows) * self.values.to(rows))

    def diagonal(self) -> Tensor:
        """The matrix's diagonal on the original axes, (n,)."""
        scaled = self.values[:, None] * self.reflectors
        weights = self.reflectors @ self.mixing
        return _conjugated_diagonal(self.values, weights, self.reflectors, scaled)

    def values_of_diagonal(self, diagonal: Tensor) -> Tensor:
        """diag(Qᵀ diag(diagonal) Q)."""
        weights = self.reflectors @ self.mixing
        return _conjugated_diagonal(diagonal, self.reflectors, weights, diagonal[:, None] * weights)

    def with_values(self, values: Tensor) -> SpectralFactor:
        return SpectralFactor(self.reflectors, values)

    def widened(self, places: Tensor, width: int) -> SpectralFactor:
        """The same matrix at these places of a larger one. Its new axes stay axes, with value 0."""
        if width == len(self.values):
            return self
        reflectors = self.reflectors.new_zeros(width, self.reflectors.shape[1])
        values = self.values.new_zeros(width)
        reflectors[places], values[places] = self.reflectors, self.values
        return SpectralFactor(reflectors, values)

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> SpectralFactor:
        """A copy on `device`. The order of cast and move keeps float64 off devices that lack it."""
        if dtype == torch.float64:
            return SpectralFactor(*(t.to(device).to(dtype) for t in (self.reflectors, self.values)))
        return SpectralFactor(
            *(t.to(dtype=dtype).to(device) for t in (self.reflectors, self.values))
        )

    @property
    def nbytes(self) -> int:
        return self.reflectors.nbytes + self.values.nbytes

    def encode(self, side: str) -> dict[str, Tensor]:
        return {f"{side}_reflectors": self.reflectors, f"{side}_values": self.values}

    @classmethod
    def decode(
        cls, stored: Mapping[str, Any], side: str, width: int, like: Tensor
    ) -> SpectralFactor:
        name = f"a layer's {side}"
        reflectors = check_tensor(f"{name}_reflectors", stored[f"{side}_reflectors"], (width, "k"))
        values = check_tensor(f"{name}_values", stored[f"{side}_values"], (width,))
        if reflectors.shape[1] > width or (values < 0).any():
            raise ValueError(f"{name} have negative values, or more directions than entries")
        return cls(*(t.to(like, copy=True).contiguous() for t in (reflectors, values)))


def leading_eigenvectors(matrix: Tensor, most: int) -> Tensor:
    """Up to `most` eigenvectors of a symmetric (n, n) matrix as columns, the largest first. Those
    that tie with the smallest eigenvalue are left out, since rounding would decide them."""
    values, vectors = torch.linalg.eigh(matrix)
    distinct = int((values - values[0] > _TIED * values[-1]).sum())
    return vectors.flip(1)[:, : min(most, distinct)]


def weighted_sum(parts: Sequence[tuple[float, SpectralFactor]], directions: int) -> SpectralFactor:
    """The sum's leading directions by subspace iteration, and its exact diagonal in their basis."""
    like, host = parts[0][1].values, torch.device("cpu")
    wide = [(weight, factor.to(host, torch.float64)) for weight, factor in parts]
    width = len(like)

    def times(rows: Tensor) -> Tensor:
        return sum((weight * f.times(rows) for weight, f in wide), torch.zeros_like(rows))

    diagonal = sum((weight * f.diagonal() for weight, f in wide), wide[0][1].values * 0)
    counts = [factor.reflectors.shape[1] for _, factor in wide]
    if not directions or not any(counts):
        return SpectralFactor.on_axes(diagonal).to(like.device, like.dtype)
    if width <= 4 * directions:
        space = torch.eye(width, dtype=torch.float64)
    else:
        # Each part's own directions, and the axes of its basis with the largest values.
        starts = []
        for _, factor in wide:
            largest = factor.values.topk(directions).indices
            starts.append(factor.rotate_out(torch.nn.functional.one_hot(largest, width).double()))
        space = torch.cat(starts)
        for _ in range(_SUBSPACE_ITERATIONS):
            space = torch.linalg.qr(times(space).T).Q.T
    ritz = leading_eigenvectors(times(space) @ space.T, directions)
    basis = SpectralFactor.along(space.T @ ritz)
    weights = basis.reflectors @ basis.mixing
    values = _conjugated_diagonal(diagonal, basis.reflectors, weights, times(weights.T).T)
    return basis.with_values(values).to(like.device, like.dtype)


def _conjugated_diagonal(diagonal: Tensor, left: Tensor, right: Tensor, product: Tensor) -> Tensor:
    """The diagonal of P M Pᵀ for P = I − left · rightᵀ, from M's diagonal and M · right."""
    change = left * (left @ (right.T @ product) - 2 * product)
    return (diagonal + change.sum(1)).clamp_(min=0)
