"""Collectives that cannot leave a process waiting for one that has failed.

Each collective follows a roll call: an all-reduce of one number. A process that fails answers one
roll call from its error handler, whichever the others have reached, and then all of them raise.
"""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .. import parameters
from .team import ALONE, Team

T = TypeVar("T")


class PeerFailed(RuntimeError):
    """Another process could not consolidate."""


class Group(Team):
    def __init__(self, group: Any, device: torch.device) -> None:
        self.group, self._device = group, device
        self.size, self.rank = dist.get_world_size(group), dist.get_rank(group)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except PeerFailed:
            raise
        except BaseException as error:
            self.roll_call(f"{type(error).__name__}: {error}")
            raise
        self.roll_call()

    def roll_call(self, failure: str | None = None) -> None:
        failures = torch.tensor([float(failure is not None)], device=self._device)
        dist.all_reduce(failures, group=self.group)
        if failures.item():
            causes = self._gather(failure)
            if failure is None:
                named = (f"rank {rank} failed with {c}" for rank, c in enumerate(causes) if c)
                raise PeerFailed("; ".join(named))

    def gather(self, value: T) -> list[T]:
        self.roll_call()
        return self._gather(value)

    def sum(self, tensor: Tensor) -> Tensor:
        """Sums a tensor in place, over all processes."""
        moved = tensor.to(self._device).contiguous()
        self.roll_call()
        dist.all_reduce(moved, group=self.group)
        return tensor.copy_(moved)

    sum_data = sum

    def _gather(self, value: T) -> list[T]:
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self.group)
        return values


class Replicas(Group):
    def sum_replicas(self, tensor: Tensor) -> Tensor:
        return self.sum(tensor)


class Shards(Group):
    def __init__(self, mesh: Any, params: Sequence[Tensor]) -> None:
        super().__init__(mesh.get_group(), params[0].device)
        self.params = params
        """The protected parameters, which `extents` describes."""

    def sum_shards(self, tensor: Tensor) -> Tensor:
        return self.sum(tensor)

    def extents(self, size: int) -> tuple[list[tuple[int, int]], int]:
        *offsets, total = itertools.accumulate((p.numel() for p in self.params), initial=0)
        pieces = map(parameters.local_extent, self.params)
        return [
            (o + start, length) for o, (start, length) in zip(offsets, pieces, strict=True)
        ], total


def team_of(params: Sequence[Tensor], model: Any = None, group: Any = None) -> Team:
    """Shards if the parameters are sharded, and replicas under DDP or in a given group."""
    if (mesh := parameters.mesh_of(params)) is not None:
        return Shards(mesh, params)
    modules = list(model.modules()) if isinstance(model, nn.Module) else []
    if any(type(module).__name__ == "FullyShardedDataParallel" for module in modules):
        raise TypeError("FullyShardedDataParallel (FSDP1) is not supported; use fully_shard or DDP")
    if group is None:
        wrappers = (m for m in modules if isinstance(m, DistributedDataParallel))
        group = next((wrapper.process_group for wrapper in wrappers), None)
    if group is not None:
        return Replicas(group, params[0].device)
    if (
        model is not None
        and dist.is_available()
        and dist.is_initialized()
        and dist.get_world_size() > 1
    ):
        warnings.warn(
            "consolidate() got neither a DistributedDataParallel model nor process_group=, so each "
            "process estimates its own curvature. Replicas of one model would drift apart",
            stacklevel=5,
        )
    return ALONE
