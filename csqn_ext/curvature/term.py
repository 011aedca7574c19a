"""The protocol of one term of the curvature B, and what its methods are given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import parameters
from ..distributed.team import Team
from ..settings import Settings

T = TypeVar("T", bound="Term")


@dataclass(frozen=True)
class Layout:
    """How a flat vector of N numbers is cut into the protected parameters."""

    shapes: tuple[torch.Size, ...]
    mesh: Any = None
    """Under FSDP2, the device mesh. N and the shapes are then those of this process's shard."""
    whole_shapes: tuple[torch.Size, ...] = ()
    """Under FSDP2, the shapes of the whole parameters."""

    @classmethod
    def of(cls, params: Sequence[Tensor]) -> Layout:
        mesh = parameters.mesh_of(params)
        whole = () if mesh is None else tuple(p.shape for p in params)
        return cls(parameters.local_shapes(params), mesh, whole)

    @property
    def whole(self) -> Layout:
        """The layout without the sharding. A layer's block describes its whole parameters."""
        return self if self.mesh is None else Layout(self.whole_shapes)

    @property
    def size(self) -> int:
        return sum(shape.numel() for shape in self.shapes)

    def select(self, indices: Iterable[int]) -> Layout:
        """The layout of some of the parameters, as this process holds them."""
        return Layout(tuple(self.shapes[i] for i in indices))

    def split(self, flat: Tensor) -> list[Tensor]:
        """Views of (..., N), one per parameter."""
        return parameters.split(flat, self.shapes)

    def rows(self, index: int) -> slice:
        """This process's part of a parameter's first dimension."""
        if self.mesh is None:
            return slice(0, self.shapes[index][0])
        first = parameters.first_row(self.whole_shapes[index][0], self.mesh)
        return slice(first, first + self.shapes[index][0])

    def own(self, index: int, whole: Tensor) -> Tensor:
        """This process's shard of a (..., *shape) tensor for a parameter, as a view."""
        if self.mesh is None:
            return whole
        rows, dim = self.rows(index), -len(self.shapes[index])
        return whole.narrow(dim, rows.start, rows.stop - rows.start)

    def gathered(self, parts: Sequence[Tensor], indices: Iterable[int]) -> list[Tensor]:
        """`parts`, with those at these indices made whole in one all-reduce."""
        result, indices = list(parts), sorted(set(indices))
        if self.mesh is None or not indices:
            return result
        like = parameters.local(parts[indices[0]])
        leading = like.shape[: like.ndim - len(self.shapes[indices[0]])]
        joined = Layout(tuple(self.whole_shapes[i] for i in indices))
        flat = like.new_zeros(*leading, joined.size, dtype=parameters.compute_dtype([like]))
        for index, whole in zip(indices, joined.split(flat), strict=True):
            self.own(index, whole).copy_(parameters.local(parts[index]).detach())
            result[index] = whole
        torch.distributed.all_reduce(flat, group=self.mesh.get_group())
        return result

    def whole_on_host(self, index: int, part: Tensor) -> Tensor:
        """One parameter's (..., *shape) tensor, gathered from all processes and on the CPU."""
        return self.gathered([part] * (index + 1), [index])[index].cpu()

    def on_host(self, flat: Tensor) -> list[Tensor]:
        """`split`, with each part whole and on the CPU."""
        return [self.whole_on_host(i, part) for i, part in enumerate(self.split(flat))]

    def sum_shards(self, partial: Tensor) -> Tensor:
        """The sum of all processes' partial sums."""
        if self.mesh is None or not partial.numel():
            return partial
        torch.distributed.all_reduce(total := partial.clone(), group=self.mesh.get_group())
        return total


@dataclass(frozen=True)
class Rearrangement:
    """Parameters that were reordered, added, grown or sharded.

    New parameter i continues the old one `sources[i]`, which becomes its leading corner.
    """

    old: Layout
    new: Layout
    sources: Sequence[int | None]

    @property
    def only_appends(self) -> bool:
        count = len(self.old.shapes)
        in_place = list(self.sources[:count]) == [*range(count)]
        return in_place and self.new.shapes[:count] == self.old.shapes

    def carried(
        self, index: int, old: Sequence[Tensor] | Mapping[int, Tensor], fill: Tensor
    ) -> Tensor:
        """A new parameter's (..., *shape) tensor, from the old parameters'. `fill` has the values
        for what is new. The result may be a view of either."""
        if (source := self.sources[index]) is None:
            return fill
        if self.old.mesh is None and self.new.mesh is not None:
            return self.new.own(index, old[source])
        if old[source].shape == fill.shape:
            return old[source]
        grown = fill.to(torch.promote_types(fill.dtype, old[source].dtype), copy=True)
        grown[tuple(map(slice, old[source].shape))] = old[source]
        return grown

    def scatter(self, old: Tensor, new: Tensor) -> Tensor:
        """Copies (..., old N) to its places in (..., new N), and returns the latter."""
        old_parts = self.old.split(old)
        for i, part in enumerate(self.new.split(new)):
            part.copy_(self.carried(i, old_parts, part))
        return new


@dataclass(frozen=True)
class MergeContext:
    """What decides how a new task's term joins the old one."""

    layout: Layout
    dtype: torch.dtype
    """The dtype in which the curvature is computed."""
    settings: Settings
    team: Team


class Term(ABC):
    """A symmetric N × N matrix in a compact form. It never changes once it is made."""

    @abstractmethod
    def add_product(self, layout: Layout, v: Tensor, out: Tensor) -> None:
        """out += this matrix times v, for v of shape (N,) or (M, N)."""

    @abstractmethod
    def add_diagonal(self, layout: Layout, out: Tensor) -> None:
        """out += this matrix's diagonal."""

    def solve(self, layout: Layout, stack: Tensor, damping: float, out: Tensor) -> None:
        """Writes (this + damping · I)⁻¹ times each row of `stack`, on the parameters that this
        term covers. Only terms that serve as a base have it."""
        raise NotImplementedError

    @abstractmethod
    def merged(self: T, new: T, context: MergeContext) -> Sequence[Term]:
        """The term that stands for this one and the next task's, and after it any remainder."""

    @abstractmethod
    def rearranged(self: T, change: Rearrangement) -> T:
        """The same quadratic over other tensors. What is new has no curvature."""

    def scaled(self: T, factor: float) -> T:
        """This matrix times a positive number. Only terms that serve as a base have it."""
        raise NotImplementedError

    def anchored(self: T, layout: Layout, anchors: Sequence[Tensor]) -> T:
        """The term at these anchors, one per parameter. Most terms do not depend on them."""
        return self

    @abstractmethod
    def to(self: T, device: torch.device) -> T:
        """The same term on another device."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The bytes that this process holds."""

    @abstractmethod
    def bytes_to_add(self, layout: Layout, settings: Settings, dtype: torch.dtype) -> float:
        """The most memory that it takes to estimate one more task of this term and merge it in."""

    @abstractmethod
    def encode(self, layout: Layout) -> dict[str, Any]:
        """This term's entries of a checkpoint: tensors and plain values."""

    @classmethod
    @abstractmethod
    def decode(cls: type[T], stored: Mapping[str, Any], layout: Layout, like: Tensor) -> T:
        """Checks those entries and copies them, to the device and dtype of `like`."""

    @classmethod
    @abstractmethod
    def zero(cls: type[T], like: Tensor) -> T:
        """The term before the first task. `like` has the curvature's dtype and device."""
