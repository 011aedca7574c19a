"""The term for LoRA: a frozen weight's curvature, which penalizes the product of its adapter.

With ΔW = s (U V − U₀ V₀) = s L R for L = [U − U₀ | U₀] and R = [V ; V − V₀], the energy is the sum
of the elementwise product of Lᵀ G L and R A Rᵀ, two 2r × 2r matrices. Nothing is as large as the
weight. kernels/adapters.py takes the penalty and its gradient.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import check_count, check_non_negative
from ..settings import Settings
from .eigenbasis import merged_factors
from .layered import LayeredTerm, LocalBlock, Pieces
from .spectral import SpectralFactor
from .term import Layout, MergeContext, Rearrangement


@dataclass(frozen=True)
class Link:
    """The adapter that a weight has now."""

    up: int
    """U, (outputs, r), as an index into the protected parameters."""
    down: int
    """V, (r, inputs)."""
    scaling: float
    flipped: bool
    """Whether U meets the inputs of the weight's matrix, as when that is tied to an embedding."""


@dataclass(frozen=True, eq=False)
class AdaptedWeight(LocalBlock):
    """The factors G and A of one frozen weight. Without a `link` to an adapter they act on nothing,
    and are kept until the weight trains or gets one."""

    name: str
    """The weight's name in the model without adapters."""
    shape: tuple[int, ...]
    split: int
    transposed: bool
    bias: str | None
    """The name of the bias, if the factors have a column for it."""
    outputs: SpectralFactor
    inputs: SpectralFactor
    link: Link | None = None
    anchors: tuple[Tensor, ...] = field(default=(), repr=False)
    """U₀ and V₀, as views of the anchor."""

    coverage = "basis"

    @property
    def key(self) -> Hashable:
        return self.name

    @property
    def indices(self) -> tuple[int, ...]:
        return () if self.link is None else (self.link.up, self.link.down)

    def products(self, parts: Sequence[Tensor], leading: int) -> Pieces:
        """The product with the penalty's Hessian at the anchor."""
        if self.link is None:
            return []
        up, down = self._matrices(parts, leading)
        up_at, down_at = (anchor.to(up) for anchor in self.anchors)
        left = self._times(0, torch.cat([up, up_at.expand_as(up)], -2))  # Lᵀ G
        right = self._times(1, torch.cat([down_at.expand_as(down), down], -2))  # R A
        grads = (down_at @ right.mT @ left).mT, up_at @ left.mT @ right
        pairs = zip(self.indices, grads, strict=True)
        return [(i, self.link.scaling**2 * grad.reshape(parts[i].shape)) for i, grad in pairs]

    def diagonals(self, shapes: Sequence[torch.Size]) -> Pieces:
        if self.link is None:
            return []
        pieces = []
        for side, index in enumerate(self.indices):
            other = self.anchors[1 - side].to(self.inputs.values)
            sizes = (other * self._times(1 - side, other)).sum(1, keepdim=True)
            own = self.factor(side).diagonal()[: self.anchors[side].shape[1]]
            piece = self.link.scaling**2 * sizes * own
            pieces.append((index, (piece if side else piece.T).reshape(shapes[index])))
        return pieces

    def solutions(self, parts: Sequence[Tensor], damping: float) -> Iterator[Pieces]:
        """For U alone: with V at its anchor, the Hessian is G ⊗ s² V A Vᵀ. While V is zero, as it
        is at first on an embedding, the same for V. The host need not know which it is."""
        has_down = self.anchors[1].any()
        sides = (self._solved(parts, side, damping) for side in (0, 1))
        for up, down in zip(*sides, strict=True):
            pieces = up.where(has_down, 0).T, down.where(~has_down, 0)
            pairs = zip(self.indices, pieces, strict=True)
            yield [(i, piece.reshape(parts[i].shape[1:])) for i, piece in pairs]

    @classmethod
    def merged(
        cls, pairs: Sequence[tuple[AdaptedWeight, AdaptedWeight]], context: MergeContext
    ) -> list[AdaptedWeight]:
        sums = []
        for old, new in pairs:
            places = torch.arange(len(new.inputs.values), device=new.inputs.values.device)
            inputs = new.inputs.widened(places, len(old.inputs.values))
            sums.append([(old.outputs, old.inputs), (new.outputs, inputs)])
        found = zip(pairs, merged_factors(sums, context), strict=True)
        return [replace(old, outputs=g, inputs=a, link=new.link) for (old, new), (g, a) in found]

    def rearranged(self, change: Rearrangement) -> AdaptedWeight:
        if self.link is None:
            return self
        up, down = (change.sources.index(index) for index in self.indices)
        return replace(self, link=replace(self.link, up=up, down=down)).checked(change.new)

    def anchored(self, anchors: Sequence[Tensor]) -> AdaptedWeight:
        return replace(self, anchors=() if self.link is None else self._matrices(anchors))

    def scaled(self, factor: float) -> AdaptedWeight:
        return replace(self, outputs=self.outputs.with_values(factor * self.outputs.values))

    def to(self, device: torch.device) -> AdaptedWeight:
        return replace(self, outputs=self.outputs.to(device), inputs=self.inputs.to(device))

    @property
    def nbytes(self) -> int:
        return self.outputs.nbytes + self.inputs.nbytes

    def encode(self) -> dict[str, Any]:
        form = {"name": self.name, "shape": list(self.shape), "split": self.split}
        form |= {"transposed": self.transposed, "bias": self.bias}
        link = {"link": None if self.link is None else dict(vars(self.link))}
        return form | link | self.outputs.encode("outputs") | self.inputs.encode("inputs")

    @classmethod
    def decode(cls, stored: Mapping[str, Any], layout: Layout, like: Tensor) -> AdaptedWeight:
        shape = torch.Size(check_count("a weight's size", n, 1) for n in stored["shape"])
        split, transposed = check_count("a split", stored["split"], 1), stored["transposed"] is True
        rows, columns = (shape[:split].numel(), shape[split:].numel())[:: -1 if transposed else 1]
        bias = None if stored["bias"] is None else str(stored["bias"])
        outputs = SpectralFactor.decode(stored, "outputs", rows, like)
        inputs = SpectralFactor.decode(stored, "inputs", columns + (bias is not None), like)
        if (link := stored["link"]) is not None:
            up, down = (check_count(f"an adapter's {key}", link[key], 0) for key in ("up", "down"))
            scaling = check_non_negative("an adapter's scaling", link["scaling"])
            link = Link(up, down, scaling, link["flipped"] is True)
        form = str(stored["name"]), tuple(shape), split, transposed, bias
        return cls(*form, outputs, inputs, link).checked(layout)

    def checked(self, layout: Layout) -> AdaptedWeight:
        if self.link is not None:
            up, down = (layout.shapes[index] for index in self.indices)
            widths = len(self.outputs.values), len(self.inputs.values) - (self.bias is not None)
            fitting = (up[0], down[1:].numel())[:: -1 if self.link.flipped else 1]
            if fitting != widths or up[1:].numel() != down[0]:
                raise ValueError(
                    f"an adapter of shapes {tuple(up)} and {tuple(down)} does not fit the "
                    f"curvature of {self.name}, of shape {self.shape}"
                )
        return self

    def factor(self, side: int) -> SpectralFactor:
        """The factor that meets U for side 0, and the one that meets V for side 1."""
        assert self.link is not None
        return self.inputs if side != self.link.flipped else self.outputs

    def _solved(self, parts: Sequence[Tensor], side: int, damping: float) -> Tensor:
        """(M, r, width): the solution for Uᵀ or V, with the other at its anchor."""
        assert self.link is not None
        factor, other = self.factor(side), self.anchors[1 - side].to(self.inputs.values)
        gram = self.link.scaling**2 * self._times(1 - side, other) @ other.T
        ridge = len(gram) * torch.finfo(gram.dtype).eps * gram.diagonal().max()
        gram.diagonal().add_(ridge.where(ridge > 0, 1))
        inverse = factor.with_values((factor.values + damping).reciprocal())
        rows = self._matrices(parts, 1)[side]
        padded = F.pad(rows, (0, len(factor.values) - rows.shape[2]))
        return torch.linalg.inv_ex(gram).inverse @ inverse.times(padded)[..., : rows.shape[2]]

    def _matrices(self, parts: Sequence[Tensor], leading: int = 0) -> tuple[Tensor, Tensor]:
        """Uᵀ and V, each with r rows."""
        up, down = (parts[index].flatten(leading + 1) for index in self.indices)
        return up.mT, down

    def _times(self, side: int, rows: Tensor) -> Tensor:
        factor, width = self.factor(side), rows.shape[-1]
        return factor.times(F.pad(rows, (0, len(factor.values) - width)))[..., :width]


@dataclass(frozen=True, eq=False)
class Adapters(LayeredTerm[AdaptedWeight]):
    """What `base="eigen"` gives the weights that LoRA adapts."""

    key = "adapters"
    block = AdaptedWeight

    shards: Sequence[Tensor] = ()
    """Under FSDP2 the blocks have no anchors, and these are this process's parts of them."""

    def anchored(self, layout: Layout, anchors: Sequence[Tensor]) -> Adapters:
        if layout.mesh is not None and self.layers:
            return Adapters(self.layers, anchors)
        return Adapters(tuple(layer.anchored(anchors) for layer in self.layers))

    def whole_layers(self, layout: Layout) -> Sequence[AdaptedWeight]:
        if layout.mesh is None:
            return self.layers
        anchors = layout.gathered(self.shards, (i for b in self.layers for i in b.indices))
        return [layer.anchored(anchors) for layer in self.layers]

    def bytes_to_add(self, layout: Layout, settings: Settings, dtype: torch.dtype) -> float:
        """Nothing, since the eigenbasis's estimate includes the adapted weights."""
        return 0
