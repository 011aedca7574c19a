"""A symmetric matrix that is diagonal in a basis of k reflections."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import precision
from ..checks import check_tensor
from ..distributed.team import Team

T = TypeVar("T")

_TIED = 1e-6
_STACK_VALUES = 1 << 21


@dataclass(frozen=True, eq=False)
class SpectralFactor:
    """Q diag(values) Qᵀ, where Q = I − Y T Yᵀ is the product of k Householder reflections.

    Q is a whole orthogonal matrix whose first k columns are a factor's leading eigenvectors. It
    takes k · n numbers to store, and 4k operations per element to apply. A *stack* of factors has
    one more dimension in front.
    """

    reflectors: Tensor
    """Y, (n, k). Whatever it holds, Q is orthogonal."""
    values: Tensor
    """(n,), non-negative."""

    @classmethod
    def along(cls, directions: Tensor) -> SpectralFactor:
        """The basis that starts with these orthonormal (n, k) directions, with all values zero."""
        packed, scales = torch.geqrf(directions)
        packed.tril_(-1).diagonal(0, -2, -1).fill_(1)
        reflectors = packed.mul_(scales.sqrt().unsqueeze(-2)).contiguous()
        return cls(reflectors, directions.new_zeros(directions.shape[:-1]))

    @classmethod
    def stack(cls, factors: Sequence[SpectralFactor]) -> SpectralFactor:
        """Of one width. Reflectors of zeros, which do nothing, fill up the shorter ones."""
        most = max(factor.reflectors.shape[1] for factor in factors)
        padded = [F.pad(f.reflectors, (0, most - f.reflectors.shape[1])) for f in factors]
        return cls(torch.stack(padded), torch.stack([factor.values for factor in factors]))

    def unstacked(self, counts: Tensor) -> list[SpectralFactor]:
        """Copies of a stack's factors, each with so many of its reflectors."""
        each = zip(self.reflectors, self.values, counts.tolist(), strict=True)
        layout = torch.contiguous_format
        return [SpectralFactor(y[:, :k].clone(memory_format=layout), v.clone()) for y, v, k in each]

    @classmethod
    def on_axes(cls, values: Tensor) -> SpectralFactor:
        return cls(values.new_zeros(*values.shape, 0), values)

    @functools.cached_property
    def mixing(self) -> Tensor:
        """T, (k, k)."""
        with precision.exactly(self.values.device), torch.inference_mode(False):
            gram = self.reflectors.mT @ self.reflectors
            squares = gram.diagonal(0, -2, -1)
            inverse = gram.triu(1) + (squares / 2).masked_fill_(squares == 0, 1).diag_embed()
            identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
            return torch.linalg.solve_triangular(inverse, identity, upper=True).contiguous()

    def rotate_in(self, rows: Tensor) -> Tensor:
        """rows · Q: their coordinates in this basis."""
        return _reflected(rows, self.reflectors.to(rows), self.mixing.to(rows))

    def rotate_out(self, rows: Tensor) -> Tensor:
        """rows · Qᵀ."""
        return _reflected(rows, self.reflectors.to(rows), self.mixing.to(rows).mT)

    def times(self, rows: Tensor) -> Tensor:
        """rows · Q diag(values) Qᵀ."""
        values = self.values if self.values.ndim == 1 else self.values[:, None]
        return self.rotate_out(self.rotate_in(rows).mul_(values.to(rows)))

    def diagonal(self) -> Tensor:
        """The matrix's diagonal on the original axes, (n,)."""
        scaled = self.values[..., None] * self.reflectors
        weights = self.reflectors @ self.mixing
        return conjugated_diagonal(self.values, weights, self.reflectors, scaled)

    def values_of_diagonal(self, diagonal: Tensor) -> Tensor:
        """diag(Qᵀ diag(diagonal) Q)."""
        weights = self.reflectors @ self.mixing
        return conjugated_diagonal(diagonal, self.reflectors, weights, diagonal[:, None] * weights)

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


def leading_eigenvectors(matrices: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Up to `most` eigenvectors of each symmetric (n, n) matrix as columns, the largest first; and
    how many count. Rounding would decide those that tie with the smallest eigenvalue."""
    values, vectors = torch.linalg.eigh(matrices)
    distinct = (values - values[..., :1] > _TIED * values[..., -1:]).sum(-1)
    return vectors.flip(-1)[..., :most], distinct.clamp_(max=most)


def conjugated_diagonal(diagonal: Tensor, left: Tensor, right: Tensor, product: Tensor) -> Tensor:
    """The diagonal of P M Pᵀ for P = I − left · rightᵀ, from M's diagonal and M · right."""
    change = (left @ (right.mT @ product)).sub_(product, alpha=2).mul_(left)
    return (diagonal + change.sum(-1)).clamp_(min=0)


def in_stacks(
    items: Sequence[T],
    kind: Callable[[T], tuple[int, Hashable]],
    compute: Callable[[Sequence[T]], list[SpectralFactor]],
) -> list[SpectralFactor]:
    """A factor per item, computed for many at once. `kind` gives the number of values that an item
    takes, and what those in one stack must have in common."""
    alike: dict[tuple[int, Hashable], list[int]] = {}
    for i, item in enumerate(items):
        alike.setdefault(kind(item), []).append(i)
    found: dict[int, SpectralFactor] = {}
    for (size, _), indices in alike.items():
        step = max(1, _STACK_VALUES // max(1, size))
        for some in (indices[start : start + step] for start in range(0, len(indices), step)):
            found.update(zip(some, compute([items[i] for i in some]), strict=True))
    return [found[i] for i in range(len(items))]


def agreed(team: Team, compute: Callable[[], list[SpectralFactor]]) -> list[SpectralFactor]:
    """One process computes them for all, since eigenvectors are not unique. They may arrive on the
    CPU."""
    if team.size == 1:
        return compute()
    return team.from_first(lambda: [factor.to(torch.device("cpu")) for factor in compute()])


def _reflected(rows: Tensor, reflectors: Tensor, mixing: Tensor) -> Tensor:
    """rows − rows · Y T Yᵀ, in their own layout and with no other tensor of their size."""
    thin = (rows @ reflectors @ mixing).neg_()
    if rows.ndim > 1 and rows.stride(-2) == 1 < rows.stride(-1):
        return (reflectors @ thin.mT).mT.add_(rows)
    return (thin @ reflectors.mT).add_(rows)
