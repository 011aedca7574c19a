"""Some of the K vectors of Z, in the tiled layout that csrc/layout.h draws."""

from __future__ import annotations

import contextlib
import mmap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import precision
from ..checks import check_choice, check_count, check_tensor
from ..settings import STORAGE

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
class TiledRows:
    """A block of Z, which adds sign · Σ z zᵀ over its vectors z to B. Past its tiles it is zero."""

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
    ) -> TiledRows:
        """Stores the (rank, N) matrix whose columns `start:stop` are `read(start, stop)`."""
        rank, size = shape
        tiles = tile_count(size)
        values = allocate((tiles, rank, TILE), dtype, device)
        scales = None
        if dtype == torch.int8:
            scales = torch.empty(tiles, rank, dtype=torch.float32, device=device)
        for start, stop in spans(size if rank else 0, rank, device):
            piece = F.pad(precision.moved(read(start, stop), device), (0, (start - stop) % TILE))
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
    def of(cls, rows: Tensor, dtype: torch.dtype, *, sign: int = 1, tasks: int = 1) -> TiledRows:
        """Stores a dense (rank, N) matrix."""
        shape = (rows.shape[0], rows.shape[1])
        return cls.build(
            lambda a, b: rows[:, a:b], shape, dtype, rows.device, sign=sign, tasks=tasks
        )

    @property
    def rank(self) -> int:
        return self.values.shape[1]

    @property
    def working_dtype(self) -> torch.dtype:
        """The dtype in which to compute with these values."""
        return torch.float64 if self.values.dtype == torch.float64 else torch.float32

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

    def read_wide(self, start: int, stop: int) -> Tensor:
        """The same in float64, on the nearest device that has it."""
        if precision.home(self.values.device) == self.values.device:
            return self.read(start, stop, torch.float64)
        return precision.wide(self.read(start, stop, torch.float32))

    def dense(self, size: int, dtype: torch.dtype) -> Tensor:
        """The (rank, size) matrix, as a new tensor."""
        rows = torch.empty(self.rank, size, dtype=dtype, device=self.values.device)
        for start, stop in spans(size, self.rank, rows.device):
            rows[:, start:stop] = self.read(start, stop, dtype)
        return rows

    def to(self, device: torch.device) -> TiledRows:
        scales = None if self.scales is None else self.scales.to(device)
        return TiledRows(self.values.to(device), scales, self.sign, self.tasks)

    def labels(self) -> dict[str, Any]:
        """All but the values, for the formats that store those per parameter."""
        dtype = str(self.values.dtype)
        return {"rank": self.rank, "sign": self.sign, "tasks": self.tasks, "dtype": dtype}

    def encode(self, size: int) -> dict[str, Any]:
        """As plain rows, which do not depend on the tile size."""
        width = min(size, len(self.values) * TILE)
        return {
            "values": replace(self, scales=None).dense(width, self.values.dtype),
            "scales": None if self.scales is None else self.scales.T.contiguous(),
            "group": TILE,
            "width": width,
            "rank": self.rank,
            "sign": self.sign,
            "tasks": self.tasks,
        }

    @classmethod
    def decode(cls, stored: Mapping[str, Any], size: int, device: torch.device) -> TiledRows:
        rank, width = (
            check_count("rank", stored["rank"], 0),
            check_count("width", stored["width"], 1),
        )
        if width > size:
            raise ValueError(
                f"a block of Z spans {width} parameters, and only {size} are protected"
            )
        rows = check_tensor("a block of Z", stored["values"], (rank, width))
        if rows.untyped_storage().nbytes() < rows.nbytes:
            raise ValueError(f"a block of Z with {rank:,} columns is far larger than its file")
        check_choice("the dtype of Z", rows.dtype, STORAGE)
        sign, tasks = decode_labels(stored)
        tiles = tile_count(width)
        values = allocate((tiles, rank, TILE), rows.dtype, device)
        for start, stop in spans(tiles * TILE, rank, device):
            piece = fit(rows[:, start:stop], stop - start).unflatten(1, (-1, TILE))
            values[start // TILE : stop // TILE] = piece.transpose(0, 1)
        if rows.dtype != torch.int8:
            return cls(values, None, sign, tasks)
        if check_count("group", stored["group"], 1) != TILE:
            raise ValueError(f"int8 scales must each cover {TILE} values; got {stored['group']!r}")
        scales = check_tensor("the int8 scales", stored["scales"], (rank, tiles))
        return cls(values, scales.T.to(device, torch.float32, copy=True).contiguous(), sign, tasks)


def decode_labels(stored: Mapping[str, Any]) -> tuple[int, int]:
    """A block's sign and number of tasks."""
    if type(stored["sign"]) is not int or abs(stored["sign"]) != 1:
        raise ValueError(f"a block of Z has sign {stored['sign']!r}")
    return stored["sign"], check_count("a block's tasks", stored["tasks"], 1)


def fit(rows: Tensor, width: int) -> Tensor:
    """Cuts the last dimension to `width`, or fills it up with zeros."""
    missing = width - rows.shape[-1]
    return F.pad(rows, (0, missing)) if missing > 0 else rows[..., :width]
