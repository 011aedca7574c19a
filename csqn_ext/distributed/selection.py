"""Finds out which processes consolidate together, and what they cannot do."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..estimation.objective import Objective
from ..settings import Settings
from ..tracking import parameters
from .groups import Replicas, Shards
from .objectives import ReplicatedObjective, ShardedObjective
from .team import ALONE, Team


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


def objective_class(team: Team) -> type[Objective]:
    return {Shards: ShardedObjective, Replicas: ReplicatedObjective}.get(type(team), Objective)


def check_shardable(settings: Settings, strategy: str | None = None) -> None:
    """`strategy` is None where nothing is estimated."""
    refused = {"reduction=<a function>": callable(settings.reduction)}
    if strategy is not None:
        sampled = settings.rank > 0 or settings.base != "eigen"
        refused |= {
            f"base={settings.base!r}": settings.base == "kronecker",
            f"method={settings.method!r}": settings.method == "nystrom" and sampled,
            f"fisher={settings.fisher!r}": settings.fisher != "batch" and settings.base != "eigen",
            f"strategy={strategy!r}": strategy not in ("auto", "differences"),
        }
    if names := [name for name, found in refused.items() if found]:
        raise ValueError(
            f"{' and '.join(names)} cannot be used on parameters that FSDP2 shards. Use auto as it "
            "is, or method='sr1' or 'bfgs' for a low-rank term"
        )
