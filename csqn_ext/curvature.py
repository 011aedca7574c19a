"""What is remembered of the old tasks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from . import kronecker, parameters
from .blocks import Block, spans
from .diagnostics import check_tensor
from .kronecker import Layer


@dataclass(frozen=True, eq=False, repr=False)
class Curvature:
    """B = diag(B0) + Z diag(σ) Zᵀ around the anchor θ*, over N protected parameters.

    It never changes: a consolidation makes a new one, which shares the old blocks of Z.
    """

    shapes: tuple[torch.Size, ...]
    anchor: Tensor
    """θ*, (N,)."""
    diagonal: Tensor
    """B0, (N,)."""
    blocks: tuple[Block, ...] = ()
    tasks: int = 0
    layers: tuple[Layer, ...] = ()
    """Kronecker products that add to B0."""
    mesh: Any = None
    """Under FSDP2, the device mesh. N and every tensor here are then this process's shard."""

    @property
    def size(self) -> int:
        """N."""
        return self.anchor.numel()

    @property
    def rank(self) -> int:
        """K, the number of stored columns of Z."""
        return sum(block.rank for block in self.blocks)

    @property
    def nbytes(self) -> int:
        """The bytes that this process holds."""
        parts: tuple[Tensor | Block | Layer, ...] = (self.anchor, self.diagonal, *self.blocks)
        return sum(part.nbytes for part in parts + self.layers)

    @torch.no_grad()
    def matvec(self, v: Tensor) -> Tensor:
        """B·v without λ, for one vector (N,) or a stack (M, N), in v's dtype and on its device."""
        stacked = isinstance(v, Tensor) and v.ndim == 2
        if self.tasks == 0 and isinstance(v, Tensor):
            return torch.zeros_like(v)
        check_tensor("v", v, ("M", self.size) if stacked else (self.size,))
        work = v.to(self.anchor.device, torch.promote_types(v.dtype, self.anchor.dtype))
        with torch.autocast(work.device.type, enabled=False):
            product = self._expand(work, self._over_shards(self._project(work)))
        self._add_layers(work, product)
        return product.to(v.device, v.dtype if v.is_floating_point() else product.dtype)

    def __repr__(self) -> str:
        return f"Curvature(tasks={self.tasks}, size={self.size}, rank={self.rank})"

    def _signs(self) -> Tensor:
        signs = [block.sign for block in self.blocks for _ in range(block.rank)]
        return torch.tensor(signs, dtype=torch.float64, device="cpu")

    def _project(self, v: Tensor) -> Tensor:
        """u = Zᵀv: (..., N) to (..., K)."""
        u = v.new_zeros((*v.shape[:-1], self.rank))
        for block, part in self._parts(u):
            for start, stop in spans(self.size, block.rank, v.device):
                part += v[..., start:stop] @ block.read(start, stop, v.dtype).T
        return u

    def _expand(self, v: Tensor, u: Tensor) -> Tensor:
        """B0 ⊙ v + Z diag(σ) u."""
        out = self.diagonal * v
        for block, part in self._parts(u):
            for start, stop in spans(self.size, block.rank, v.device):
                out[..., start:stop] += block.sign * part @ block.read(start, stop, v.dtype)
        return out

    def _add_layers(self, v: Tensor, out: Tensor) -> None:
        if self.layers:
            parts, sums = (parameters.split(flat, self.shapes) for flat in (v, out))
            kronecker.add_products(self.layers, parts, sums, v.ndim - 1)

    def _over_shards(self, partial: Tensor) -> Tensor:
        """The sum of all processes' partial sums: a step's only communication."""
        if self.mesh is None or not partial.numel():
            return partial
        torch.distributed.all_reduce(total := partial.clone(), group=self.mesh.get_group())
        return total

    def _parts(self, u: Tensor) -> list[tuple[Block, Tensor]]:
        parts = u.split([block.rank for block in self.blocks], -1) if self.blocks else ()
        return [pair for pair in zip(self.blocks, parts, strict=True) if pair[0].rank]


def empty() -> Curvature:
    return Curvature((), torch.empty(0, dtype=torch.float32), torch.empty(0, dtype=torch.float32))


def moved(curvature: Curvature, device: torch.device) -> Curvature:
    return replace(
        curvature,
        anchor=curvature.anchor.to(device),
        diagonal=curvature.diagonal.to(device),
        blocks=tuple(block.to(device) for block in curvature.blocks),
        layers=tuple(layer.to(device) for layer in curvature.layers),
    )


def rearranged(
    curvature: Curvature, shapes: Sequence[torch.Size], sources: Sequence[int | None], fill: Tensor
) -> Curvature:
    """The same quadratic over other tensors.

    Tensor i continues the old tensor `sources[i]`, which becomes its leading corner. What is new
    has no curvature, and takes its anchor from `fill`, (N,).
    """

    def scatter(old: Tensor, new: Tensor) -> Tensor:
        old_parts = parameters.split(old, curvature.shapes)
        for part, source in zip(parameters.split(new, shapes), sources, strict=True):
            if source is not None:
                corner: tuple[Any, ...] = (..., *map(slice, curvature.shapes[source]))
                part[corner] = old_parts[source]
        return new

    def scatter_block(block: Block) -> Block:
        rows = block.dense(curvature.size, fill.dtype)
        rows = scatter(rows, fill.new_zeros(block.rank, len(fill)))
        return Block.of(rows, block.values.dtype, sign=block.sign, tasks=block.tasks)

    def follow(layer: Layer) -> Layer:
        weight, bias = (i if i is None else sources.index(i) for i in (layer.weight, layer.bias))
        assert weight is not None
        return layer.grown(weight, bias, curvature.shapes[layer.weight], shapes[weight])

    count = len(curvature.shapes)
    appended = list(sources[:count]) == [*range(count)] and (*shapes[:count],) == curvature.shapes
    return replace(
        curvature,
        shapes=tuple(shapes),
        layers=tuple(map(follow, curvature.layers)),
        anchor=scatter(curvature.anchor, fill.clone()),
        diagonal=scatter(curvature.diagonal, torch.zeros_like(fill)),
        blocks=tuple(b.to(fill.device) if appended else scatter_block(b) for b in curvature.blocks),
    )
