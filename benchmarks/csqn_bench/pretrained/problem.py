"""What a comparison needs of a pretrained model and its new task."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor, nn

UNSEEN = "like the curvature's"
"""The held-out data of the kind that the curvature came from. It is left out of the mean drift."""


class Problem(ABC):
    description: dict[str, Any]
    """All that decides the results."""
    rate_scale: float = 1.0
    """What the grids' learning rates are multiplied by."""
    train: list[Any]
    """A batch of the new task per step."""
    held_out: list[Any]
    """Other batches of it."""
    old: dict[str, list[Any]]
    """By kind, the batches on which forgetting is measured."""

    @abstractmethod
    def model(self) -> nn.Module:
        """A new copy of the pretrained model."""

    @abstractmethod
    def with_lora(self, model: nn.Module) -> nn.Module: ...

    @abstractmethod
    def stand_ins(self) -> list[Any]:
        """The batches that stand for the old data, in the curvature and in replay."""

    @abstractmethod
    def new_loss(self, model: nn.Module, batch: Any) -> Tensor: ...

    @abstractmethod
    def old_outputs(self, model: nn.Module, batch: Any) -> tuple[Tensor, Tensor]:
        """The logits of the pretrained task, a row per prediction, and their targets."""

    def protected(self, model: nn.Module) -> list[Tensor]:
        return [p for p in model.parameters() if p.requires_grad]
