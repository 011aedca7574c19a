"""Learning without Forgetting (Li and Hoiem, 2016): distil the old heads on the new data."""

from __future__ import annotations

import copy

import torch
import torch.nn.functional as F
from torch import Tensor

from ..tasks import Samples
from .base import Method, strengths

TEMPERATURE = 2.0


class LwF(Method):
    name = "lwf"
    defaults = {"strength": 1.0}
    grid = strengths(1e-2, 1e-1, 1e0, 1e1, 1e2)

    def begin_task(self, head: int) -> None:
        super().begin_task(head)
        if self.memory:
            self.teacher = copy.deepcopy(self.model).eval()
            self.teacher.load_state_dict(self.memory["teacher"])

    def loss(self, x: Tensor, y: Tensor, head: int) -> Tensor:
        features = self.model.trunk(x)
        loss = F.cross_entropy(self.model.heads[head](features), y)
        if not self.memory:
            return loss
        with torch.no_grad():
            old_features = self.teacher.trunk(x)
            targets = {h: self.teacher.heads[h](old_features) for h in self.memory["heads"]}
        for old, target in targets.items():
            student = (self.model.heads[old](features) / TEMPERATURE).log_softmax(1)
            divergence = F.kl_div(student, (target / TEMPERATURE).softmax(1), reduction="batchmean")
            loss = loss + self.strength * TEMPERATURE**2 * divergence
        return loss

    def end_task(self, samples: Samples, head: int) -> None:
        heads = sorted({*self.memory.get("heads", ()), head})
        self.memory = {"teacher": copy.deepcopy(self.model.state_dict()), "heads": heads}
