"""CSQN with SR1, BFGS and a Nyström sketch, through the library's public API."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from csqn_ext import CSQNOptimizer

from ..config import Config
from ..models import Network
from ..tasks import Batch, Samples
from .base import Grid, Method, strengths
from .coded_ct import coded_ct


class Penalized(Method):
    """A method whose memory is a `CSQNOptimizer`."""

    options: ClassVar[Mapping[str, Any]] = {}
    keep: ClassVar[int] = 0
    optimizer: CSQNOptimizer

    def __init__(self, model: Network, config: Config) -> None:
        super().__init__(model, config)
        self.optimizer = self.wrap(self.new_optimizer())

    def wrap(self, inner: torch.optim.Optimizer) -> CSQNOptimizer:
        base = self.config.base or "diagonal"
        return CSQNOptimizer(inner, self.strength, base=base, **self.shared_options())

    def shared_options(self) -> dict[str, Any]:
        config = self.config
        storage = getattr(torch, config.storage) if config.storage else None
        reduction = self._coded_ct if config.reduction == "ct-code" else config.reduction
        chosen = {"rank": config.rank or 0, "reduction": reduction, "storage": storage}
        return {**chosen, "protect": self.shared, **self.options}

    def _coded_ct(self, factor: Tensor) -> Tensor:
        return coded_ct(factor, self.optimizer.curvature.rank, self.config.rank or 0)

    def begin_task(self, head: int) -> None:
        self.optimizer.optimizer = self.new_optimizer()

    def end_task(self, samples: Samples, head: int) -> None:
        self.consolidate(self.curvature_batches(samples), head)

    def consolidate(self, batches: list[Batch], head: int) -> None:
        def loss(model: Network, batch: Batch) -> Tensor:
            return F.cross_entropy(model(batch[0], head), batch[1])

        self.optimizer.consolidate(self.model, batches, loss, keep=self.keep)

    @property
    def nbytes(self) -> int:
        return self.optimizer.curvature.nbytes

    def state_dict(self) -> dict[str, Any]:
        return self.optimizer.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state)


class CSQNS(Penalized):
    name = "csqn-s"
    defaults = {
        "strength": 1e4,
        "rank": 20,
        "reduction": None,
        "storage": None,
        "base": None,
        "margin": None,
    }
    grid = strengths(1e2, 1e3, 1e4, 1e5, 1e6)
    short_grid = strengths(1e1, 1e2, 1e3, 1e4, 1e5)

    @classmethod
    def settings(cls, config: Config) -> Grid:
        if config.margin is not None:
            return ()
        exact = config.base is not None or cls.options.get("method") == "nystrom"
        return strengths(3, 10, 30, 100, 300) if exact else super().settings(config)

    @classmethod
    def searched(cls, config: Config) -> str | None:
        return "strength" if config.margin is None else None


class CSQNB(CSQNS):
    name = "csqn-b"
    options = {"method": "bfgs"}


class CSQNN(CSQNS):
    name = "csqn-n"
    options = {"method": "nystrom"}
