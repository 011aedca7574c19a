"""Packs tensors into the records of csrc/layout.h. Every pointer is taken here, after a check."""

from __future__ import annotations

import struct
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..curvature.tiles import TILE, TiledRows
from ..curvature.total import Curvature
from ..tracking.parameters import local

MAX_DIMS = 6
ENTRY = struct.Struct(f"{3 + MAX_DIMS + 4 * (3 + MAX_DIMS)}q q 6d q")
ROW = struct.Struct("4q d")

FROZEN, ADAM, ADAMW, SGD, NESTEROV = range(5)
DTYPES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}
STORAGE = {torch.float32: 0, torch.bfloat16: 1, torch.int8: 3}

Options = tuple[float, ...]
"""The fields of the struct of that name."""
RATE, DECAY = 1, 5
"""The positions of two of them. Those between are the betas and eps."""
NO_UPDATE: Options = (FROZEN, 0, 0, 0, 0, 0, 0, 0)
ADD_ONLY: Options = (SGD, 0, 0, 0, 0, 0, 0, 0)

_ZEROS = (0,) * MAX_DIMS
_ABSENT = (0, 0, 0, *_ZEROS)
_PLAIN = (Tensor, nn.Parameter)


class Unsupported(Exception):
    """A tensor that the native code must not touch. The message describes it."""


def obstacle(
    params: Sequence[Tensor], curvature: Curvature, storage: torch.dtype | None
) -> str | None:
    """What keeps the native kernels from these parameters and this curvature, if anything."""
    try:
        for p in params:
            _operand(p, local(p).shape, params[0].device)
    except Unsupported as error:
        return str(error)
    stored = {block.values.dtype for block in curvature.blocks if block.rank}
    if curvature.anchor.dtype == torch.float64 or torch.float64 in (storage, *stored):
        return "float64 curvature"
    return "blocks of Z in several dtypes" if len(stored) > 1 else None


def entry(
    offset: int,
    shape: torch.Size,
    device: torch.device,
    tensors: tuple[Tensor, Tensor | None, Tensor | None, Tensor | None],
    options: Options,
) -> bytes:
    """The record of one parameter. `tensors` are itself, its gradient and its optimizer state."""
    param, grad, first, second = tensors
    return ENTRY.pack(
        offset,
        shape.numel(),
        len(shape),
        *(*shape, *_ZEROS)[:MAX_DIMS],
        *_operand(param, shape, device),
        *_operand(grad, shape, device),
        *_operand(first, shape, device),
        *_operand(second, shape, device),
        *options,
    )


def rows(blocks: Sequence[TiledRows]) -> bytes:
    records = []
    for block in blocks:
        values, scales = block.values, block.scales
        assert values.is_contiguous() and values.shape[2] == TILE
        assert scales is None or (scales.is_contiguous() and scales.shape == values.shape[:2])
        for k in range(block.rank):
            address = values.data_ptr() + k * TILE * values.itemsize
            scale = 0 if scales is None else scales.data_ptr() + k * scales.itemsize
            records.append(ROW.pack(address, scale, block.rank, len(values), block.sign))
    return b"".join(records)


def _operand(tensor: Tensor | None, shape: torch.Size, device: torch.device) -> tuple[int, ...]:
    if tensor is None:
        return _ABSENT
    if type(tensor) not in _PLAIN:
        tensor = local(tensor)
    if type(tensor) not in _PLAIN and not (
        isinstance(tensor, Tensor) and type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__
    ):
        raise Unsupported(f"tensors of type {type(tensor).__name__}")
    dtype = DTYPES.get(tensor.dtype)
    if dtype is None or tensor.layout != torch.strided:
        raise Unsupported(f"{tensor.dtype if dtype is None else tensor.layout} tensors")
    if tensor.device != device:
        raise Unsupported(f"tensors on both {device} and {tensor.device}")
    if tensor.shape != shape:
        raise Unsupported(f"state of shape {tuple(tensor.shape)} for a parameter of {tuple(shape)}")
    address = tensor.data_ptr()
    if not address and tensor.numel():
        raise Unsupported("tensors whose storage has been freed")
    if tensor.is_contiguous():
        return (address, dtype, 0, *_ZEROS)
    if len(shape) > MAX_DIMS:
        raise Unsupported(f"non-contiguous tensors of more than {MAX_DIMS} dimensions")
    return (address, dtype, 1, *(*tensor.stride(), *_ZEROS)[:MAX_DIMS])
