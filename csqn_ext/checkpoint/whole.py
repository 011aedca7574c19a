"""The curvature of one process: the anchor, and each term's own entries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks import check_choice, check_tensor
from ..curvature.term import Layout
from ..curvature.total import KINDS, Curvature
from ..tracking import parameters


def encode(curvature: Curvature) -> dict[str, Any]:
    stored = {"anchor": curvature.anchor}
    for term in curvature.terms:
        stored |= term.encode(curvature.layout)
    return stored


def decode(body: Mapping[str, Any], params: Sequence[Tensor], tasks: int) -> Curvature:
    if any(map(parameters.is_sharded, params)):
        raise ValueError(
            "its curvature is not sharded, and FSDP2 shards this optimizer's parameters"
        )
    layout = Layout(parameters.local_shapes(params))
    anchor = decode_anchor(body["anchor"], layout, params[0].device)
    return Curvature.of(layout, anchor, (k.decode(body, layout, anchor) for k in KINDS), tasks)


def decode_anchor(stored: Any, layout: Layout, device: torch.device) -> Tensor:
    anchor = check_tensor("anchor", stored, (layout.size,))
    check_choice("the anchor's dtype", anchor.dtype, (torch.float32, torch.float64))
    return anchor.to(device, copy=True).contiguous()
