"""The options that decide how a task's curvature is estimated, stored and applied."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch

from .checks import check_choice, check_count, check_non_negative

Reduction = str | Callable[[torch.Tensor], torch.Tensor] | None

STORAGE = (torch.float32, torch.float64, torch.bfloat16, torch.int8)
DTYPES = {str(dtype): dtype for dtype in STORAGE}


@dataclass(frozen=True)
class Settings:
    """See `CSQNOptimizer` for the meaning of each field."""

    rank: int
    method: str
    reduction: Reduction
    fisher: str
    storage: torch.dtype | None
    base: str
    power_iterations: int
    # A field that is added later needs a default under which older files mean the same.
    directions: int = 64
    hold_statistics: bool = False
    damping: float = 0.0
    """The share of its mean value that is added to each value of an eigenbasis. `auto` sets it."""
    precision: torch.dtype = torch.float32

    def __post_init__(self) -> None:
        object.__setattr__(self, "rank", check_count("rank", self.rank, 0))
        check_choice("method", self.method, ("sr1", "bfgs", "nystrom"))
        if not callable(self.reduction):
            check_choice("reduction", self.reduction, (None, "ct", "btree", "mrt", "fold"))
        check_choice("fisher", self.fisher, ("batch", "sample", "exact"))
        check_choice("storage", self.storage, (None, *STORAGE))
        check_choice("base", self.base, ("diagonal", "kronecker", "eigen"))
        check_choice("hold_statistics", self.hold_statistics, (False, True))
        check_non_negative("damping", self.damping)
        check_choice("precision", self.precision, (torch.float32, torch.bfloat16))
        object.__setattr__(self, "directions", check_count("directions", self.directions, 0))
        iterations = check_count("power_iterations", self.power_iterations, 0)
        object.__setattr__(self, "power_iterations", iterations)

    @property
    def automatic(self) -> bool:
        """Whether `auto` made them, which alone sets a damping."""
        return self.damping > 0

    @property
    def columns_per_task(self) -> int:
        """The most columns that one task can add, and the size that CT and BTREE reduce to."""
        return 2 * self.rank if self.method == "bfgs" else self.rank

    def check_shardable(self, strategy: str | None = None) -> None:
        """Refuses what FSDP2 rules out. `strategy` is None where nothing is estimated."""
        refused = {"reduction=<a function>": callable(self.reduction)}
        if strategy is not None:
            sampled = self.rank > 0 or self.base != "eigen"
            refused |= {
                f"base={self.base!r}": self.base == "kronecker",
                f"method={self.method!r}": self.method == "nystrom" and sampled,
                f"fisher={self.fisher!r}": self.fisher != "batch" and self.base != "eigen",
                f"strategy={strategy!r}": strategy not in ("auto", "differences"),
            }
        if names := [name for name, found in refused.items() if found]:
            raise ValueError(
                f"{' and '.join(names)} cannot be used on parameters that FSDP2 shards. Use auto "
                "as it is, or method='sr1' or 'bfgs' for a low-rank term"
            )
