"""The curvature of one process: the anchor, and each term's own entries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks import check_choice, check_tensor
from ..curvature.term import Layout
from ..curvature.total import KINDS, Curvature


def encode(curvature: Curvature) -> dict[str, Any]:
    stored = {"anchor": curvature.anchor}
    for term in curvature.terms:
        stored |= term.encode(curvature.layout)
    return stored


def decode(body: Mapping[str, Any], params: Sequence[Tensor], tasks: int) -> Curvature:
    """If FSDP2 shards the parameters, this process keeps its own part."""
    layout, device = Layout.of(params), params[0].device
    whole = layout.whole
    anchor = decode_anchor(
        body["anchor"], whole, device if whole is layout else torch.device("cpu")
    )
    curvature = Curvature.of(whole, anchor, (k.decode(body, whole, anchor) for k in KINDS), tasks)
    if whole is layout:
        return curvature
    return curvature.rearranged(layout, range(len(params)), anchor.new_empty(layout.size)).to(
        device
    )


def decode_anchor(stored: Any, layout: Layout, device: torch.device) -> Tensor:
    anchor = check_tensor("anchor", stored, (layout.size,))
    check_choice("the anchor's dtype", anchor.dtype, (torch.float32, torch.float64))
    return anchor.to(device, copy=True).contiguous()
