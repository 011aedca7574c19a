"""A block of Z: some of its K vectors, in the tiled layout that csrc/layout.h draws."""

from __future__ import annotations

import contextlib
import mmap
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

TILE = 128
_SPAN_VALUES = 1 << 17
_HUGE_PAGE = 1 << 21


def tile_count(size: int) -> int:
    return -(-size // TILE)


def spans(size: int, rows: int, device: torch.device) -> Iterator[tuple[int, int]]:
    """Cuts [0, size) at tile boundaries, so that `rows` rows of a piece make a small temporary."""
    values = _SPAN_VALUES if device.type == "cpu" else 64 * _SPAN_VALUES
    width = max(1, values // (max(rows, 1) * TILE)) * TILE
    for start in range(0, size, width):
        yield start, min(start + width, size)


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.empty`, on huge pages where Linux offers them: a step streams through all of Z."""
    nbytes = torch.Size(shape).numel() * dtype.itemsize
    if device.type != "cpu" or nbytes < _HUGE_PAGE or not hasattr(mmap, "MADV_HUGEPAGE"):
        return torch.empty(shape, dtype=dtype, device=device)
    try:
        memory = mmap.mmap(-1, nbytes, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"cannot allocate {nbytes} bytes for the curvature") from error
    with contextlib.suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return torch.frombuffer(memory, dtype=dtype).view(shape)


@dataclass(frozen=True, eq=False)
class Block:
    """Adds sign · Σ z zᵀ over its vectors z to B. A vector is zero past its last tile."""

    values: Tensor
    """(tiles, rank, TILE)."""
    scales: Tensor | None
    """(tiles, rank) in float32, for int8 values."""
    sign: int
    tasks: int
    """How many tasks the block stands for; BTREE merges equal ones."""

    @classmethod
    def build(
        cls,
        read: Callable[[int, int], Tensor],
        shape: tuple[int, int],
        dtype: torch.dtype,
        device: torch.device,
        *,
        sign: int = 1,
        tasks: int = 1,
    ) -> Block:
        """Stores the (rank, N) matrix whose columns `start:stop` are `read(start, stop)`."""
        rank, size = shape
        tiles = tile_count(size)
        values = allocate((tiles, rank, TILE), dtype, device)
        scales = None
        if dtype == torch.int8:
            scales = torch.empty(tiles, rank, dtype=torch.float32, device=device)
        for start, stop in spans(size if rank else 0, rank, device):
            piece = F.pad(read(start, stop).to(device), (0, (start - stop) % TILE))
            piece = piece.unflatten(1, (-1, TILE)).transpose(0, 1)
            where = slice(start // TILE, tile_count(stop))
            if scales is not None:
                piece = piece.float()
                scales[where] = piece.abs().amax(2) / 127
                divisor = scales[where].clamp_min(torch.finfo(torch.float32).tiny)
                piece = (piece / divisor.unsqueeze(2)).round_()
            values[where] = piece
        return cls(values, scales, sign, tasks)

    @classmethod
    def of(cls, rows: Tensor, dtype: torch.dtype, *, sign: int = 1, tasks: int = 1) -> Block:
        """Stores a dense (rank, N) matrix."""
        shape = (rows.shape[0], rows.shape[1])
        return cls.build(
            lambda a, b: rows[:, a:b], shape, dtype, rows.device, sign=sign, tasks=tasks
        )

    @property
    def rank(self) -> int:
        return self.values.shape[1]

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + (0 if self.scales is None else self.scales.nbytes)

    def read(self, start: int, stop: int, dtype: torch.dtype) -> Tensor:
        """Columns `start:stop` of the (rank, N) matrix. `start` is a multiple of TILE."""
        where = slice(start // TILE, tile_count(stop))
        piece = self.values[where].to(dtype)
        if self.scales is not None:
            piece = piece * self.scales[where].unsqueeze(2)
        return fit(piece.transpose(0, 1).flatten(1), stop - start)

    def dense(self, size: int, dtype: torch.dtype) -> Tensor:
        """The (rank, size) matrix, as a new tensor."""
        rows = torch.empty(self.rank, size, dtype=dtype, device=self.values.device)
        for start, stop in spans(size, self.rank, rows.device):
            rows[:, start:stop] = self.read(start, stop, dtype)
        return rows

    def to(self, device: torch.device) -> Block:
        scales = None if self.scales is None else self.scales.to(device)
        return Block(self.values.to(device), scales, self.sign, self.tasks)


def fit(rows: Tensor, width: int) -> Tensor:
    """Cuts the last dimension to `width`, or fills it up with zeros."""
    missing = width - rows.shape[-1]
    return F.pad(rows, (0, missing)) if missing > 0 else rows[..., :width]
