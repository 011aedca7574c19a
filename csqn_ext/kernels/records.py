"""Packs tensors into the records of csrc/layout.h. Every pointer is taken here, after a check."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from ..curvature.tiles import TILE, TiledRows
from ..curvature.total import Curvature
from ..tracking.parameters import local

if TYPE_CHECKING:
    from .fusion import State
    from .panels import Patch
    from .table import Slot

MAX_DIMS = 6
ENTRY = struct.Struct("66q")
ROW = struct.Struct("3q 2i")
LIVE_BYTES = 64

FROZEN, ADAM, ADAMW, SGD, NESTEROV = range(5)
DTYPES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}
STORAGE = {torch.float32: 0, torch.bfloat16: 1, torch.int8: 3}


class Options(NamedTuple):
    """A parameter group's, as in csrc/update.h."""

    kind: int
    rate: float
    beta1: float
    beta2: float
    eps: float
    decay: float

    @property
    def pace(self) -> tuple[float, ...]:
        """What two parameters must have in common to share coordinates."""
        return self.rate, self.beta1, self.beta2, self.eps


ADD_ONLY = Options(SGD, 0, 0, 0, 0, 0)
NO_PATCH = (0,) * 6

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


def entry(slot: Slot, state: State | None, device: torch.device) -> bytes:
    """The record of one parameter. Without a state it is only read."""
    p, shape = slot.param, local(slot.param).shape
    kept = (p.grad, state.first, state.second, state.residual) if state else (None,) * 4
    operands = [_operand(tensor, shape, device) for tensor in (p, *kept)]
    param, _, first, second, residual = (operand[0] for operand in operands)
    plain = not any(dtype or strided for _, dtype, strided, *_ in operands)
    on_device, *on_host = _counter(state, device)
    return ENTRY.pack(
        *(slot.offset, shape.numel(), slot.shift, plain, param, first, second, on_device),
        *(residual, state.group if state else -1, *on_host, len(shape)),
        *(*shape, *_ZEROS)[:MAX_DIMS],
        *(field for operand in operands for field in operand[1:]),
        *slot.patch,
        0,
    )


def patch(place: Patch) -> tuple[int, ...]:
    planes, values = place.planes, (place.row_values, place.column_values)
    assert planes.dtype == torch.float32 and all(v.is_contiguous() for v in values)
    plane, pitch, _ = planes.stride()
    return planes.data_ptr(), planes.shape[2], pitch, plane, *(v.data_ptr() for v in values)


def rows(blocks: Sequence[TiledRows]) -> Tensor:
    records = []
    for block in blocks:
        values, scales = block.values, block.scales
        assert values.is_contiguous() and values.shape[2] == TILE
        assert scales is None or (scales.is_contiguous() and scales.shape == values.shape[:2])
        for k in range(block.rank):
            address = values.data_ptr() + k * TILE * values.itemsize
            scale = 0 if scales is None else scales.data_ptr() + k * scales.itemsize
            records.append(ROW.pack(address, scale, len(values), block.rank, block.sign))
    return as_tensor(b"".join(records))


def as_tensor(records: bytes) -> Tensor:
    """The copy is aligned, as vector loads need."""
    return torch.frombuffer(bytearray(records or bytes(8)), dtype=torch.int64).clone()


def upload(records: Tensor, device: torch.device) -> Tensor:
    return records if device.type == "cpu" else records.pin_memory().to(device, non_blocking=True)


def _counter(state: State | None, device: torch.device) -> tuple[int, int, int]:
    """Its address on the device; or that on the host, and its size."""
    if state is None or (step := state.counter) is None:
        return 0, 0, state is not None and state.fresh
    if type(step) is Tensor and step.numel() == 1:
        if (
            step.dtype == torch.float32
            and step.device == device
            and (state.fused or not step.is_cpu)
        ):
            return step.data_ptr(), 0, 0
        if step.is_cpu and step.dtype in (torch.float32, torch.float64):
            return 0, step.data_ptr(), step.itemsize
    raise Unsupported(f"a step count in {step.dtype} on {step.device}")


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
