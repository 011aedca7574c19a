"""What the scoreboard needs of a pretrained model and its new task."""

from __future__ import annotations

import argparse
import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ..errors import BenchError

Batch = dict[str, Tensor]
LORA_RANK = 16


class Score(NamedTuple):
    mean: float
    margin: float
    """Half the width of its 95% interval over the test items."""

    @classmethod
    def of(cls, items: Tensor, unit: float = 1.0) -> Score:
        values = items.double() * unit
        return cls(values.mean().item(), 1.96 * values.std().item() / math.sqrt(len(values)))

    @classmethod
    def percent(cls, hits: Tensor) -> Score:
        """With the half-width of Wilson's interval, which is not zero at 0 and 100."""
        count, share, z = len(hits), hits.double().mean().item(), 1.96
        margin = z * math.sqrt(count * share * (1 - share) + z**2 / 4) / (count + z**2)
        return cls(100 * share, 100 * margin)


class Scenario(ABC):
    """A model's `forward` takes a batch's fields by name, and returns a mapping with its "loss"."""

    model_name: ClassVar[str]
    steps: ClassVar[int]
    batch_size: ClassVar[int]
    rate: ClassVar[float]
    """The usual learning rate for all weights."""
    lora_rate: ClassVar[float]
    usually_lora: ClassVar[bool] = False
    """Whether blending, distillation and our protection are applied to LoRA."""
    interval_at_our_cost: ClassVar[int]
    """Distilling at every so many steps costs what our kept samples do."""

    train: Sequence[Any]
    """The new task's samples."""
    tokenizer: Any = None

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        self.arguments, self.device = arguments, device
        self.source: str = arguments.model or self.model_name

    @abstractmethod
    def load(self) -> nn.Module:
        """The pretrained model, with a new head if the task needs one."""

    @abstractmethod
    def with_lora(self, model: nn.Module) -> nn.Module: ...

    @abstractmethod
    def collate(self, samples: Sequence[Any]) -> Batch: ...

    @abstractmethod
    def old_batches(self, model: nn.Module) -> list[Batch]:
        """They stand for the old data, for us and for distillation alike."""

    @abstractmethod
    def old_outputs(self, model: nn.Module, batch: Batch) -> Tensor:
        """What distillation keeps, with a row per prediction."""

    def distance(self, outputs: Tensor, before: Tensor) -> Tensor:
        """Distillation's loss; by default the KL between two sets of logits."""
        new, old = outputs.float().log_softmax(1), before.float().log_softmax(1)
        return nn.functional.kl_div(new, old, reduction="batchmean", log_target=True)

    @abstractmethod
    def protection(self, model: nn.Module, keeps: bool) -> dict[str, Any]:
        """The arguments of `protect`, with or without kept samples."""

    @abstractmethod
    def scores(self, model: nn.Module) -> dict[str, Score]:
        """The new task's score first, and then what is to be kept."""

    def answers(self, model: nn.Module) -> dict[str, str]:
        """A few prompts with the model's answers, for the reader."""
        return {}

    def model(self) -> nn.Module:
        with self.loading():
            return self.load().to(self.device)

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, RuntimeError) as error:
            raise BenchError(f"the model {self.source} cannot be loaded: {error}") from error

    def some(self, items: Sequence[Any], count: int) -> list[Any]:
        """The same random ones for every run, and no more than `--eval-samples`."""
        order = torch.randperm(len(items), generator=torch.Generator().manual_seed(0)).tolist()
        return [items[i] for i in order[: min(count, self.arguments.eval_samples or count)]]

    def placed(self, batch: Batch) -> Batch:
        return {name: tensor.to(self.device) for name, tensor in batch.items()}


def in_chunks(items: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]
