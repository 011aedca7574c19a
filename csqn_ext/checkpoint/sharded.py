"""Curvature that FSDP2 shards: per parameter, the rows anchor, diagonal and Z over its entries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks import check_choice, check_count, check_tensor
from ..curvature.adapters import Adapters
from ..curvature.diagonal import Diagonal
from ..curvature.eigenbasis import Eigenbasis
from ..curvature.low_rank import LowRank
from ..curvature.term import Layout, Term
from ..curvature.tiles import TiledRows, decode_labels
from ..curvature.total import Curvature
from ..distributed.rows import ShardedRows
from ..settings import DTYPES
from ..tracking import parameters
from .whole import decode_anchor

_REPLICATED: tuple[type[Term], ...] = (Eigenbasis, Adapters)


def encode(
    curvature: Curvature, params: Sequence[Tensor], members: Sequence[Tensor], gather: bool
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What all processes have in common, and this one's rows for each optimizer parameter;
    or with `gather`, the whole rows.

    Unprotected parameters get no rows, but a key all the same: the checkpoint that is loaded into
    this state dict may protect them.
    """
    if not set(map(id, params)) <= set(map(id, members)):
        raise ValueError("a sharded checkpoint needs every protected parameter in the optimizer")
    dtype = curvature.anchor.dtype if params else parameters.compute_dtype(members)
    stacks = [curvature.anchor[None], curvature.diagonal[None]]
    rows = torch.empty(2 + curvature.rank, curvature.size, dtype=dtype, device="cpu")
    rows[:2] = torch.cat(stacks)
    for block, part in zip(
        curvature.blocks, _by_block(rows, [b.rank for b in curvature.blocks]), strict=True
    ):
        part.copy_(block.dense(curvature.size, dtype))
    parts = rows.split([shape.numel() for shape in curvature.shapes], 1) if params else ()
    own = dict(zip(map(id, params), parts, strict=True))
    common = {"blocks": [block.labels() for block in curvature.blocks]}
    for kind in _REPLICATED:
        common |= curvature.term(kind).encode(curvature.layout)
    if gather:
        whole = curvature.layout.on_host(rows, curvature.anchor.device)
        found = {key: part.flatten(1) for key, part in zip(own, whole, strict=True)}
        return common, {str(i): found[id(p)] for i, p in enumerate(members) if id(p) in found}
    shards: dict[str, Tensor] = {}
    for i, p in enumerate(members):
        start, length = parameters.local_extent(p)
        shards[str(i)] = ShardedRows.of(own.get(id(p), rows.new_empty(0, length)), start, p.numel())
    return common, shards


def decode(
    body: Mapping[str, Any], shards: Mapping[str, Any], params: Sequence[Tensor], tasks: int
) -> Curvature:
    """Each of `shards` is this process's part, or the whole matrix from a converted checkpoint."""
    ranks = [check_count("rank", block["rank"], 0) for block in body["blocks"]]
    parts = []
    for index, p in zip(body["protected"], params, strict=True):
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
        parts.append(check_tensor(name, stored, (2 + sum(ranks), length)))

    device, blocks = params[0].device, []
    for i, block in enumerate(body["blocks"]):
        check_choice("the dtype of Z", block["dtype"], DTYPES)
        rows = torch.cat([_by_block(part, ranks)[i] for part in parts], 1).to(device)
        sign, count = decode_labels(block)
        blocks.append(TiledRows.of(rows, DTYPES[block["dtype"]], sign=sign, tasks=count))
    anchor, diagonal = (torch.cat([part[row] for part in parts]) for row in (0, 1))
    layout = Layout.of(params)
    anchor = decode_anchor(anchor, layout, device)
    terms = Diagonal.decode({"diagonal": diagonal}, layout, anchor), LowRank(tuple(blocks))
    layered = (kind.decode(body, layout, anchor) for kind in _REPLICATED)
    return Curvature.of(layout, anchor, (*terms, *layered), tasks)


def _by_block(rows: Tensor, ranks: Sequence[int]) -> Sequence[Tensor]:
    return rows.split([2, *ranks])[1:]
