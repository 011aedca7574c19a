"""What the scoreboard needs of a pretrained model and its new task."""

from __future__ import annotations

import argparse
import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .. import errors
from ..tasks import seeded_order

Batch = dict[str, Tensor]
"""The arguments of a model's `forward`, by name."""

LORA_SCALE = 2
Z_95 = 1.96
"""A normal distribution has 95% of its mass within so many standard deviations."""


class Score(NamedTuple):
    """A model's result on one test."""

    mean: float
    margin: float
    """Half the width of its 95% interval over the test items."""

    @classmethod
    def of(cls, items: Tensor, unit: float = 1.0) -> Score:
        """Returns the score of one value per test item, each multiplied by `unit`."""
        values = items.double() * unit
        margin = Z_95 * values.std().item() / math.sqrt(len(values))
        return cls(values.mean().item(), margin)

    @classmethod
    def percent(cls, hits: Tensor) -> Score:
        """Returns the share of true values, with Wilson's margin, which is not 0 at 0 and 100."""
        count = len(hits)
        share = hits.double().mean().item()
        margin = Z_95 * math.sqrt(count * share * (1 - share) + Z_95**2 / 4) / (count + Z_95**2)
        return cls(100 * share, 100 * margin)


class Scenario(ABC):
    """A pretrained model, the task that it learns, and the tests of what it should keep.

    A model's `forward` takes a batch's fields by name, and returns a mapping with its "loss".

    Attributes:
        arguments: The command's flags.
        device: Where the model runs.
        is_validation: Whether the scores are taken on validation data.
        source: The model's name or folder.
        steps: The number of training steps.
        batch_size: The samples in each.
    """

    model_name: ClassVar[str]
    """The model, unless `--model` names another."""
    usual_steps: ClassVar[int]
    """The number of steps, unless `--steps` sets another."""
    usual_batch_size: ClassVar[int]
    """The samples in a step, unless `--batch-size` sets another number."""
    rate: ClassVar[float]
    """The usual learning rate for all weights."""
    lora_rate: ClassVar[float]
    """The usual learning rate for adapters."""
    usually_lora: ClassVar[bool] = False
    """Whether blending, distillation and our protection are applied to LoRA."""
    rare_interval: ClassVar[int]
    """The steps between two batches of the cheaper distillation."""
    blends: ClassVar[tuple[float, ...]] = (0.7, 0.5, 0.3)
    """The usual fine-tune is blended with the pretrained model at these shares."""
    repair_samples: ClassVar[int] = 512
    """How many of the new task's samples `repair` gets."""

    data_digest: str | None = None
    """The digest of all that was read from the data folder."""
    train: Sequence[Any]
    """The new task's samples."""
    tokenizer: Any = None
    """What the `Trainer` gets as its `processing_class`."""

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        self.arguments = arguments
        self.device = device
        self.is_validation: bool = getattr(arguments, "validation", False)
        self.source: str = arguments.model or self.model_name
        self.steps: int = arguments.steps or self.usual_steps
        self.batch_size: int = getattr(arguments, "batch_size", None) or self.usual_batch_size

    @abstractmethod
    def load(self) -> nn.Module:
        """Returns the pretrained model, with a new head if the task needs one."""

    @abstractmethod
    def with_lora(self, model: nn.Module) -> nn.Module:
        """Returns the model with adapters, and with its pretrained weights frozen."""

    @abstractmethod
    def collate(self, samples: Sequence[Any]) -> Batch:
        """Makes a batch on the CPU of samples like those in `train`."""

    @abstractmethod
    def old_batches(self, model: nn.Module) -> list[Batch]:
        """Returns the batches that stand for the old data, for us and for distillation alike."""

    @abstractmethod
    def old_outputs(self, model: nn.Module, batch: Batch) -> Tensor:
        """Returns the outputs that distillation keeps, with a row per prediction."""

    def distance(self, outputs: Tensor, before: Tensor) -> Tensor:
        """Returns distillation's loss: by default the KL between two sets of logits."""
        new = outputs.float().log_softmax(1)
        old = before.float().log_softmax(1)
        return nn.functional.kl_div(new, old, reduction="batchmean", log_target=True)

    @abstractmethod
    def protection(self, model: nn.Module, keeps: bool) -> dict[str, Any]:
        """Returns the arguments of `protect`, with or without kept samples."""

    def repairing(self, base: nn.Module) -> dict[str, Any]:
        """Returns the `old` of `repair`, with any `loss_fn` and `outputs`."""
        return {"old": self.old_batches(base)}

    @abstractmethod
    def scores(self, model: nn.Module) -> dict[str, Score]:
        """Returns the new task's score first, and then those of what is to be kept."""

    def answers(self, model: nn.Module) -> dict[str, str]:
        """Returns a few prompts with the model's answers, for the reader."""
        return {}

    def for_validation(self) -> Scenario:
        """Returns the same scenario, with other items in place of those of its tests."""
        arguments = argparse.Namespace(**vars(self.arguments), validation=True)
        return type(self)(arguments, self.device)

    def model(self) -> nn.Module:
        """Returns a new copy of the pretrained model, on the device."""
        with self.loading():
            return self.load().to(self.device)

    def loading(self) -> AbstractContextManager[None]:
        """Returns a context in which a failure to load is an error that names the model."""
        return errors.loading(f"the model {self.source}")

    @contextlib.contextmanager
    def testing(self, model: nn.Module) -> Iterator[None]:
        """Puts a model into eval mode, and runs it without gradients and as `--bfloat16` says."""
        model.eval()
        autocast = torch.autocast(self.device.type, torch.bfloat16, enabled=self.arguments.bfloat16)
        with torch.no_grad(), autocast:
            yield

    def some(self, items: Sequence[Any], count: int) -> list[Any]:
        """Picks `count` random items: the same for every run, and at most `--eval-samples`."""
        return self._draw(items, count, turn=0)

    def to_test(self, items: Sequence[Any], count: int) -> list[Any]:
        """Picks the items of a test, as `some` does. For validation, it picks as many others."""
        drawn = self._draw(items, count, turn=int(self.is_validation))
        if len(drawn) < 2 and self.is_validation:
            raise errors.BenchError(
                "the tests leave no data for validation; lower --eval-samples, or give the "
                "setting's value in place of 'best'"
            )
        if len(drawn) < 2:
            raise errors.BenchError("a test has too little data; check --data and --eval-samples")
        return drawn

    def _draw(self, items: Sequence[Any], count: int, turn: int) -> list[Any]:
        if self.arguments.eval_samples is not None:
            count = min(count, self.arguments.eval_samples)
        order = seeded_order(len(items))[turn * count :][:count]
        return [items[i] for i in order.tolist()]

    def placed(self, batch: Batch) -> Batch:
        """Returns the batch on the device."""
        return {name: tensor.to(self.device) for name, tensor in batch.items()}


def less_is_better(name: str) -> bool:
    """Says which way the score with this name is better."""
    return name.endswith("loss") or name.startswith("broken")


def in_chunks(items: Sequence[Any], size: int) -> list[Sequence[Any]]:
    """Cuts a sequence into pieces of `size` items. The last may be shorter."""
    return [items[start : start + size] for start in range(0, len(items), size)]
