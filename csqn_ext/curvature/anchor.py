"""The anchor θ*: the protected parameters' values at the last consolidation."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import parameters
from .term import Layout, Rearrangement


@dataclass(frozen=True, eq=False)
class Anchor:
    """A 16-bit parameter's values stay in its own dtype, and all others have the curvature's."""

    packs: Mapping[torch.dtype, Tensor]
    """Per dtype, the values of its parameters, one after another."""
    dtypes: tuple[torch.dtype, ...]
    """The dtype in which each parameter's values are kept."""
    like: Tensor
    """An empty tensor with the curvature's dtype and device."""

    @classmethod
    @torch.no_grad()
    def of(cls, values: Sequence[Tensor], like: Tensor) -> Anchor:
        """A copy of one tensor per parameter, or of this process's shard of each."""
        dtypes = tuple(part.dtype if part.itemsize == 2 else like.dtype for part in values)
        packs = {}
        for dtype in dict.fromkeys(dtypes):
            alike = [part for part, own in zip(values, dtypes, strict=True) if own == dtype]
            packs[dtype] = parameters.flatten(alike, dtype, like.device)
        return cls(packs, dtypes, like.new_empty(0))

    @classmethod
    def of_flat(cls, flat: Tensor, layout: Layout) -> Anchor:
        """Takes an (N,) tensor as it is."""
        like = flat.new_empty(0, dtype=torch.promote_types(flat.dtype, torch.float32))
        return cls({flat.dtype: flat}, (flat.dtype,) * len(layout.shapes), like)

    def parts(self, layout: Layout) -> list[Tensor]:
        """Views, one per parameter."""
        found: dict[int, Tensor] = {}
        for dtype, pack in self.packs.items():
            indices = [i for i, own in enumerate(self.dtypes) if own == dtype]
            found.update(zip(indices, layout.select(indices).split(pack), strict=True))
        return [found[i] for i in range(len(self.dtypes))]

    def flat(self, layout: Layout, dtype: torch.dtype | None = None) -> Tensor:
        """(N,), by default in the narrowest dtype that loses nothing. It may be no copy."""
        if dtype is None:
            narrowest = functools.reduce(torch.promote_types, self.packs, torch.bool)
            dtype = narrowest if self.like.dtype == torch.float32 else self.like.dtype
        if len(self.packs) == 1:
            return next(iter(self.packs.values())).to(dtype)
        return parameters.flatten(self.parts(layout), dtype, self.like.device)

    def narrowed(self, layout: Layout, params: Sequence[Tensor]) -> Anchor:
        """With each 16-bit parameter's values in its own dtype, wherever that loses nothing."""
        parts, changed = self.parts(layout), False
        for i, (part, p) in enumerate(zip(parts, params, strict=True)):
            narrow = part.to(p.dtype) if p.itemsize == 2 < part.itemsize else part
            if narrow is not part and torch.equal(narrow.to(part.dtype), part):
                parts[i], changed = narrow, True
        return Anchor.of(parts, self.like) if changed else self

    def rearranged(self, change: Rearrangement, params: Sequence[Tensor], like: Tensor) -> Anchor:
        """What is new is anchored at `params`."""
        old, here = self.parts(change.old), (parameters.local(p).detach() for p in params)
        return Anchor.of([change.carried(i, old, new) for i, new in enumerate(here)], like)

    def to(self, device: torch.device) -> Anchor:
        packs = {dtype: pack.to(device) for dtype, pack in self.packs.items()}
        return replace(self, packs=packs, like=self.like.to(device))

    @property
    def nbytes(self) -> int:
        return sum(pack.nbytes for pack in self.packs.values())
