"""Memory Aware Synapses (Aljundi et al., 2018): EWC's penalty with label-free importances."""

from __future__ import annotations

import torch

from .. import paper
from ..config import Config
from ..tasks import Samples
from .base import Grid, strengths
from .csqn import Penalized


class MAS(Penalized):
    """The importance is the mean over batches of |∇ ‖softmax output‖²|, the batch's mean inside."""

    name = "mas"
    defaults = {"strength": 1.0}
    grid = strengths(1e0, 1e1, 1e2, 1e3, 1e4)

    @classmethod
    def settings(cls, config: Config) -> Grid:
        unit = 1 if config.preset == "short" else paper.strength_unit("MAS", config.batch_size)
        return strengths(*(unit * setting["strength"] for setting in cls.grid))

    def end_task(self, samples: Samples, head: int) -> None:
        batches = self.curvature_batches(samples)
        importance = torch.zeros_like(self.shared_gradient())
        for x, _ in batches:
            self.model.zero_grad()
            self.model(x, head).softmax(1).square().sum(1).mean().backward()
            importance.add_(self.shared_gradient().abs(), alpha=len(x))
        self.optimizer.add_task(importance / sum(len(x) for x, _ in batches))
