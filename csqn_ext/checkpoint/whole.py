"""The curvature of one process: the anchor, each term's own entries, and the rotated distances."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks import check_choice, check_indices, check_tensor
from ..curvature.anchor import Anchor
from ..curvature.term import Layout
from ..curvature.total import KINDS, Curvature

Rotated = Mapping[int, Tensor]
"""The rotated distances, by the indices of their parameters."""


def encode(curvature: Curvature, rotated: Rotated) -> dict[str, Any]:
    stored: dict[str, Any] = {"anchor": curvature.origin.flat(curvature.layout)}
    for term in curvature.terms:
        stored |= term.encode(curvature.layout)
    return stored | {"rotated": [rotated[index] for index in sorted(rotated)]}


def decode(
    body: Mapping[str, Any], params: Sequence[Tensor], tasks: int
) -> tuple[Curvature, Rotated]:
    """If FSDP2 shards the parameters, this process keeps its own part."""
    layout, device = Layout.of(params), params[0].device
    whole = layout.whole
    anchor = decode_anchor(
        body["anchor"], whole, params, device if whole is layout else torch.device("cpu")
    )
    terms = (kind.decode(body, whole, anchor.like) for kind in KINDS)
    curvature = Curvature.of(whole, anchor, terms, tasks)
    if whole is not layout:
        curvature = curvature.rearranged(layout, range(len(params)), params).to(device)
    rotated = {}
    for index, part in zip(rotated_indices(body, params), body["rotated"], strict=True):
        # Like Adam's moments, they need not be finite: a run that has diverged can be loaded too.
        if not isinstance(part, Tensor) or part.shape != whole.shapes[index]:
            raise ValueError(f"the rotated distance of parameter {index} does not have its shape")
        rotated[index] = layout.own(index, part)
    return curvature, rotated


def decode_anchor(
    stored: Any, layout: Layout, params: Sequence[Tensor], device: torch.device
) -> Anchor:
    flat = check_tensor("anchor", stored, (layout.size,))
    check_choice(
        "the anchor's dtype",
        flat.dtype,
        (torch.float32, torch.float64, torch.bfloat16, torch.float16),
    )
    return Anchor.of_flat(flat.to(device, copy=True).contiguous(), layout).narrowed(layout, params)


def rotated_indices(body: Mapping[str, Any], params: Sequence[Tensor]) -> tuple[int, ...]:
    distances = body["distances"]
    return () if distances is None else check_indices("distances", distances["of"], len(params))
