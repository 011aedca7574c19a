"""Curvature that FSDP2 shards. Each parameter has a matrix of rows over its entries: the anchor,
the diagonal and the rotated distance if it has them, and Z."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import parameters
from ..checks import check_choice, check_count, check_indices, check_tensor
from ..curvature.adapters import Adapters
from ..curvature.diagonal import Diagonal
from ..curvature.eigenbasis import Eigenbasis
from ..curvature.low_rank import LowRank
from ..curvature.term import Layout, Term
from ..curvature.tiles import TiledRows, decode_labels
from ..curvature.total import Curvature
from ..distributed.rows import ShardedRows
from ..settings import DTYPES
from .whole import Rotated, decode_anchor, rotated_indices

_REPLICATED: tuple[type[Term], ...] = (Eigenbasis, Adapters)


def encode(
    curvature: Curvature,
    rotated: Rotated,
    params: Sequence[Tensor],
    members: Sequence[Tensor],
    gather: bool,
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What all processes have in common, and this one's rows for each optimizer parameter;
    or with `gather`, the whole rows.

    Unprotected parameters get no rows, but a key all the same: the checkpoint that is loaded into
    this state dict may protect them.
    """
    if not set(map(id, params)) <= set(map(id, members)):
        raise ValueError("a sharded checkpoint needs every protected parameter in the optimizer")
    layout, diagonals = curvature.layout, curvature.term(Diagonal).parts(curvature.layout)
    dtype = curvature.like.dtype if params else parameters.compute_dtype(members)
    own = {}
    for i, (p, anchor) in enumerate(zip(params, curvature.origin.parts(layout), strict=True)):
        # Loading takes NaN for a part that the files lack.
        optional = diagonals.get(i), rotated[i].nan_to_num() if i in rotated else None
        first = [anchor, *(part for part in optional if part is not None)]
        own[id(p)] = torch.empty(
            len(first) + curvature.rank, anchor.numel(), dtype=dtype, device="cpu"
        )
        for row, part in zip(own[id(p)], first, strict=False):
            row.copy_(part.flatten())
    left = curvature.rank
    for block in curvature.blocks:
        for rows, part in zip(
            own.values(), layout.split(block.dense(curvature.size, dtype)), strict=True
        ):
            rows[len(rows) - left :][: block.rank] = part.flatten(1)
        left -= block.rank
    for i, p in enumerate(params if gather else ()):
        rows = own[id(p)].to(curvature.like.device).view(len(own[id(p)]), *layout.shapes[i])
        own[id(p)] = layout.whole_on_host(i, rows).flatten(1)
    common = {
        "blocks": [block.labels() for block in curvature.blocks],
        "diagonal_of": list(diagonals),
    }
    for kind in _REPLICATED:
        common |= curvature.term(kind).encode(curvature.layout)
    if gather:
        return common, {str(i): own[id(p)] for i, p in enumerate(members) if id(p) in own}
    shards: dict[str, Tensor] = {}
    for i, p in enumerate(members):
        start, length = parameters.local_extent(p)
        nothing = torch.empty(0, length, dtype=dtype, device="cpu")
        shards[str(i)] = ShardedRows.of(own.get(id(p), nothing), start, p.numel())
    return common, shards


def decode(
    body: Mapping[str, Any], shards: Mapping[str, Any], params: Sequence[Tensor], tasks: int
) -> tuple[Curvature, Rotated]:
    """Each of `shards` is this process's part, or the whole matrix from a converted checkpoint."""
    ranks = [check_count("rank", block["rank"], 0) for block in body["blocks"]]
    layout, device = Layout.of(params), params[0].device
    with_diagonal = set(check_indices("diagonal_of", body["diagonal_of"], len(params)))
    with_distance = set(rotated_indices(body, params))
    anchors, diagonals, rotated, factors = [], {}, {}, []
    for i, (index, p) in enumerate(zip(body["protected"], params, strict=True)):
        stored, (start, length) = shards[str(index)], parameters.local_extent(p)
        name = f"the curvature of parameter {index}"
        if not isinstance(stored, ShardedRows):
            stored = check_tensor(name, stored, ("rows", p.numel()))[:, start : start + length]
        elif (stored.start, stored.local.shape[1]) == (start, length):
            stored = stored.local
        else:
            raise ValueError(
                "it is another rank's shard; use torch.distributed.checkpoint to reshard"
            )
        heights = [1, i in with_diagonal, i in with_distance, *ranks]
        rows = check_tensor(name, stored, (sum(heights), length)).split(list(map(int, heights)))
        anchors.append(rows[0][0])
        if i in with_diagonal:
            diagonals[i] = rows[1][0]
        if i in with_distance:
            rotated[i] = rows[2].reshape(layout.shapes[i])
        factors.append(rows[3:])

    blocks = []
    for k, block in enumerate(body["blocks"]):
        check_choice("the dtype of Z", block["dtype"], DTYPES)
        values = torch.cat([factor[k] for factor in factors], 1).to(device)
        sign, count = decode_labels(block)
        blocks.append(TiledRows.of(values, DTYPES[block["dtype"]], sign=sign, tasks=count))
    anchor = decode_anchor(torch.cat(anchors), layout, params, device)
    diagonal = Diagonal.of(diagonals, anchor.like).checked()
    layered = (kind.decode(body, layout, anchor.like) for kind in _REPLICATED)
    terms = diagonal, LowRank(tuple(blocks)), *layered
    return Curvature.of(layout, anchor, terms, tasks), rotated
