"""Experience Replay (Rolnick et al., 2019): each step also trains on a batch of stored samples."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ..tasks import Samples
from .base import ADAM_RATES, Method


class Rehearsal(Method):
    """Stores `replay_samples` random samples of each task."""

    def fields(self, kept: Samples, head: int) -> dict[str, Tensor]:
        return {"x": kept.x, "y": kept.y, "head": torch.full_like(kept.y, head)}

    def end_task(self, samples: Samples, head: int) -> None:
        for name, new in self.fields(samples.draw(self.config.replay_samples), head).items():
            self.memory[name] = torch.cat([self.memory[name], new]) if name in self.memory else new

    def stored_batch(self) -> dict[str, Tensor]:
        chosen = torch.randperm(len(self.memory["y"]))[: self.config.batch_size]
        return {name: stored[chosen] for name, stored in self.memory.items()}

    def replay(self) -> tuple[Tensor, dict[str, Tensor]]:
        """The model's logits on a random stored batch, and that batch."""
        batch = self.stored_batch()
        return self.model(batch["x"], batch["head"]), batch

    def replay_loss(self) -> Tensor:
        logits, batch = self.replay()
        return F.cross_entropy(logits, batch["y"])


class ER(Rehearsal):
    name = "er"
    short_grid = ADAM_RATES

    def loss(self, x: Tensor, y: Tensor, head: int) -> Tensor:
        loss = super().loss(x, y, head)
        return loss + self.replay_loss() if self.memory else loss
