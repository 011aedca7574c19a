"""The curvature of one process, in a form that does not depend on the tile size."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import parameters
from ..blocks import TILE, Block, allocate, fit, spans, tile_count
from ..curvature import Curvature
from ..diagnostics import check_choice, check_count, check_tensor
from ..kronecker import Layer
from ..settings import STORAGE


def encode(curvature: Curvature) -> dict[str, Any]:
    return {
        "anchor": curvature.anchor,
        "diagonal": curvature.diagonal,
        "blocks": [_encode_block(block, curvature.size) for block in curvature.blocks],
        "layers": [dict(vars(layer)) for layer in curvature.layers],
    }


def decode(body: Mapping[str, Any], params: Sequence[Tensor]) -> Curvature:
    if any(map(parameters.is_sharded, params)):
        raise ValueError(
            "its curvature is not sharded, and FSDP2 shards this optimizer's parameters"
        )
    size, device = sum(p.numel() for p in params), params[0].device
    anchor, diagonal = (
        check_tensor(name, body[name], (size,)).to(device, copy=True).contiguous()
        for name in ("anchor", "diagonal")
    )
    return Curvature(
        parameters.local_shapes(params),
        anchor,
        diagonal,
        tuple(_decode_block(block, size, device) for block in body["blocks"]),
        layers=tuple(_decode_layer(layer, params, anchor) for layer in body["layers"]),
    )


def decode_labels(stored: Mapping[str, Any]) -> tuple[int, int]:
    """A block's sign and number of tasks."""
    if type(stored["sign"]) is not int or abs(stored["sign"]) != 1:
        raise ValueError(f"a block of Z has sign {stored['sign']!r}")
    return stored["sign"], check_count("a block's tasks", stored["tasks"], 1)


def _decode_layer(stored: Mapping[str, Any], params: Sequence[Tensor], like: Tensor) -> Layer:
    weight, bias = check_count("a layer's weight", stored["weight"], 0), stored["bias"]
    shape = params[weight].shape
    if len(shape) < 2 or not (
        bias is None or params[check_count("its bias", bias, 0)].shape == shape[:1]
    ):
        raise ValueError(f"protected parameters {weight} and {bias} are not a layer's")
    widths = {"inputs": shape[1:].numel() + (bias is not None), "outputs": shape[0]}
    factors = (check_tensor(f"a layer's {k}", stored[k], (n, n)) for k, n in widths.items())
    return Layer(weight, bias, *(factor.to(like, copy=True) for factor in factors))


def _encode_block(block: Block, size: int) -> dict[str, Any]:
    width = min(size, len(block.values) * TILE)
    unscaled = Block(block.values, None, block.sign, block.tasks)
    return {
        "values": unscaled.dense(width, block.values.dtype),
        "scales": None if block.scales is None else block.scales.T.contiguous(),
        "group": TILE,
        "width": width,
        "rank": block.rank,
        "sign": block.sign,
        "tasks": block.tasks,
    }


def _decode_block(stored: Mapping[str, Any], size: int, device: torch.device) -> Block:
    rank, width = check_count("rank", stored["rank"], 0), check_count("width", stored["width"], 1)
    if width > size:
        raise ValueError(f"a block of Z spans {width} parameters, and only {size} are protected")
    rows = check_tensor("a block of Z", stored["values"], (rank, width))
    check_choice("the dtype of Z", rows.dtype, STORAGE)
    sign, tasks = decode_labels(stored)
    tiles = tile_count(width)
    values = allocate((tiles, rank, TILE), rows.dtype, device)
    for start, stop in spans(tiles * TILE, rank, device):
        piece = fit(rows[:, start:stop], stop - start).unflatten(1, (-1, TILE))
        values[start // TILE : stop // TILE] = piece.transpose(0, 1)
    if rows.dtype != torch.int8:
        return Block(values, None, sign, tasks)
    if check_count("group", stored["group"], 1) != TILE:
        raise ValueError(f"int8 scales must each cover {TILE} values; got {stored['group']!r}")
    scales = check_tensor("the int8 scales", stored["scales"], (rank, tiles))
    return Block(values, scales.T.to(device, torch.float32, copy=True).contiguous(), sign, tasks)
