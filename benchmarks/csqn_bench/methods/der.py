"""Dark Experience Replay++ (Buzzega et al., 2020): replay old logits (α) and old labels (β)."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ..config import Config
from ..tasks import Samples
from .er import Rehearsal


class DERPlusPlus(Rehearsal):
    name = "der++"
    defaults = {"strength": 0.5, "beta": 0.5}
    grid = tuple(
        {"strength": alpha, "beta": beta}
        for alpha, beta in ((0.5, 0.5), (0.1, 1.0), (1.0, 0.1), (0.2, 0.5), (0.5, 0.2))
    )

    @classmethod
    def searched(cls, config: Config) -> str:
        """The rate, as for the other rehearsal methods."""
        return "lr"

    @torch.no_grad()
    def fields(self, kept: Samples, head: int) -> dict[str, Tensor]:
        logits = [self.model(x, head) for x, _ in kept.batches(self.config.batch_size)]
        return {**super().fields(kept, head), "logits": torch.cat(logits)}

    def loss(self, x: Tensor, y: Tensor, head: int) -> Tensor:
        loss = super().loss(x, y, head)
        if not self.memory:
            return loss
        logits, batch = self.replay()
        loss = loss + self.strength * F.mse_loss(logits, batch["logits"])
        return loss + (self.config.beta or 0) * self.replay_loss()
