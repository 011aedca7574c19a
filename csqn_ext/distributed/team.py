"""The processes that consolidate together. This team is one process; groups.py has the others."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class Team:
    """Replicas each hold all N coordinates and some data; shards each hold some coordinates."""

    size = 1
    rank = 0

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An error on any process is raised on all, before any of them leaves the block."""
        yield

    def gather(self, value: T) -> list[T]:
        """Every process's small Python value."""
        return [value]

    def from_first(self, compute: Callable[[], T]) -> T:
        """The first process's result, for what two machines might compute differently."""
        return self.gather(compute() if self.rank == 0 else None)[0]  # type: ignore[return-value]

    def sum_data(self, tensor: Tensor) -> Tensor:
        """Sums a tensor in place, over all processes that hold a part of the data."""
        return tensor

    def sum_replicas(self, tensor: Tensor) -> Tensor:
        return tensor

    def sum_shards(self, tensor: Tensor) -> Tensor:
        return tensor

    def eigh(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """`torch.linalg.eigh` of a small matrix, with the very same result on every process."""
        return self.from_first(lambda: tuple(torch.linalg.eigh(matrix.cpu())))

    def extents(self, size: int) -> tuple[list[tuple[int, int]], int]:
        """The (start, length) in the whole model of each piece of this process's `size`
        coordinates, and the whole model's N."""
        return [(0, size)], size


ALONE = Team()
