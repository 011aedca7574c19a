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
        if not self.memory:
            return super().loss(x, y, head)
        # Later tasks train in eval mode, so the three batches can go through the network as one.
        parts = {"x": x, "head": torch.full_like(y, head)}, self.stored_batch(), self.stored_batch()
        joined = (torch.cat([part[name] for part in parts]) for name in ("x", "head"))
        new, logits, labelled = self.model(*joined).split([len(part["x"]) for part in parts])
        loss = F.cross_entropy(new, y) + self.strength * F.mse_loss(logits, parts[1]["logits"])
        return loss + (self.config.beta or 0) * F.cross_entropy(labelled, parts[2]["y"])
