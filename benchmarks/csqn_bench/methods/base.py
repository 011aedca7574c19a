"""The interface of a method."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from ..config import Config
from ..models import Network
from ..tasks import Batch, Samples

Grid = tuple[dict[str, float], ...]


def strengths(*values: float) -> Grid:
    return tuple({"strength": float(value)} for value in values)


def learning_rates(*values: float) -> Grid:
    """For a method without a λ, so that it gets the same number of trials as the others."""
    return tuple({"lr": value} for value in values)


ADAM_RATES = learning_rates(1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
SGD_RATES = learning_rates(1e-3, 3e-3, 1e-2, 3e-2, 1e-1)


class Method:
    """Plain training. A method overrides `loss`, `adjust_gradients` or `end_task`.

    What it keeps between tasks goes into `self.memory`, as tensors in lists and dicts. That is
    checkpointed, and counted as the method's memory.
    """

    name: ClassVar[str] = ""
    defaults: ClassVar[Mapping[str, Any]] = {}
    """The hyper-parameters that apply, out of strength, beta, rank, reduction and storage."""
    grid: ClassVar[Grid] = ()
    """What a sweep tries under the paper's protocol."""
    short_grid: ClassVar[Grid] = ()
    """What it tries under the short one, if not the same. The medium one falls back on it."""
    uses_sgd: ClassVar[bool] = False

    def __init__(self, model: Network, config: Config) -> None:
        self.model, self.config = model, config
        self.strength = config.strength or 0.0
        self.shared = list(model.shared.parameters())
        self.memory: dict[str, Any] = {}
        self.optimizer = self.new_optimizer()

    @classmethod
    def settings(cls, config: Config) -> Grid:
        """What a sweep tries for this configuration."""
        if config.preset == "paper":
            return cls.grid
        if config.preset == "short":
            return cls.short_grid or cls.grid
        return cls.grid or cls.short_grid

    @classmethod
    def searched(cls, config: Config) -> str | None:
        """The one setting that `--trials` is spent on."""
        return "lr" if config.strength is None else "strength"

    def new_optimizer(self) -> torch.optim.Optimizer:
        params, lr = list(self.model.parameters()), self.config.lr
        if self.uses_sgd:
            return torch.optim.SGD(params, lr, momentum=0.9)
        return torch.optim.Adam(params, lr, fused=params[0].device.type in ("cpu", "cuda"))

    def begin_task(self, head: int) -> None:
        """Each task starts with a fresh optimizer."""
        self.optimizer = self.new_optimizer()

    def train_step(self, x: Tensor, y: Tensor, head: int) -> None:
        self.optimizer.zero_grad()
        self.loss(x, y, head).backward()
        self.adjust_gradients()
        self.optimizer.step()

    def loss(self, x: Tensor, y: Tensor, head: int) -> Tensor:
        return F.cross_entropy(self.model(x, head), y)

    def adjust_gradients(self) -> None:
        """Called between the backward pass and the step."""

    def end_task(self, samples: Samples, head: int) -> None:
        """Called with the training set, in eval mode, after every task but the last."""

    def shared_gradient(self) -> Tensor:
        """The gradient of the shared parameters, as one vector."""
        grads = (torch.zeros_like(p) if p.grad is None else p.grad for p in self.shared)
        return torch.cat([grad.reshape(-1) for grad in grads])

    def set_shared_gradient(self, flat: Tensor) -> None:
        for p, part in zip(self.shared, flat.split([p.numel() for p in self.shared]), strict=True):
            p.grad = part.view_as(p)

    def curvature_batches(self, samples: Samples) -> list[Batch]:
        return samples.draw(self.config.curvature_samples).batches(self.config.batch_size)

    @property
    def nbytes(self) -> int:
        return bytes_in(self.memory)

    def state_dict(self) -> dict[str, Any]:
        return self.memory

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.memory = state


def bytes_in(item: Any) -> int:
    if isinstance(item, Tensor):
        return item.nbytes
    if isinstance(item, (dict, list, tuple)):
        return sum(map(bytes_in, item.values() if isinstance(item, dict) else item))
    return 0
