"""`CSQNOptimizer.auto` with `keep=200`: as many samples a task as the short protocols' DER++."""

from __future__ import annotations

from typing import Any

from ..config import Config
from ..models import Network
from ..tasks import Batch
from .auto import Auto
from .base import bytes_in


class AutoKeeping(Auto):
    name = "auto-keep"
    keep = 200

    def __init__(self, model: Network, config: Config) -> None:
        super().__init__(model, config)
        self._heads: list[int] = []

    def consolidate(self, batches: list[Batch], head: int) -> None:
        super().consolidate(batches, head)
        self._heads.append(head)

    @property
    def nbytes(self) -> int:
        return super().nbytes + bytes_in(_kept(self.optimizer.state_dict()))

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": super().state_dict(), "heads": list(self._heads)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A checkpoint holds no loss function, so each task's is passed again first."""
        for head in state["heads"]:
            x, y = _kept(state["optimizer"])["batches"][0]
            self.consolidate([(x, y.new_zeros(len(y)))], head)
        super().load_state_dict(state["optimizer"])


def _kept(state: dict[str, Any]) -> Any:
    """Where docs/formats.md says that they are."""
    return state["param_groups"][0]["csqn"]["body"][0]["budget"]
