"""What the scenarios share in which a pretrained network learns a classifier's new head."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from peft import LoraConfig, inject_adapter_in_model
from torch import Tensor, nn

from .scenario import LORA_RANK, Batch, Scenario, Score, in_chunks

Run = Callable[[Any, Tensor], tuple[Tensor, Tensor]]
"""From the pretrained network and inputs to its features, and the outputs that are to be kept."""


class WithNewHead(nn.Module):
    def __init__(self, pretrained: nn.Module, run: Run, features: int, classes: int) -> None:
        super().__init__()
        self.pretrained, self._run, self.new_head = pretrained, run, nn.Linear(features, classes)

    def forward(self, inputs: Tensor, labels: Tensor | None = None) -> dict[str, Tensor]:
        features, old = self._run(self.pretrained, inputs)
        found = {"logits": self.new_head(features), "old": old}
        return found if labels is None else {"loss": F.cross_entropy(found["logits"], labels)}

    def train(self, mode: bool = True) -> WithNewHead:
        """Every method trains with BatchNorm's statistics frozen, since those alone can erase the
        old task."""
        for module in super().train(mode).modules():
            module.training &= not isinstance(module, nn.BatchNorm2d)
        return self


class NewHeadScenario(Scenario):
    interval_at_our_cost = 2
    old: Sequence[Any]
    """The samples that stand for the old data. Their labels are not used."""

    def with_lora(self, model: Any) -> nn.Module:
        kinds = nn.Linear, nn.Conv2d
        layers = [n for n, m in model.pretrained.named_modules() if isinstance(m, kinds)]
        config = LoraConfig(r=LORA_RANK, lora_alpha=2 * LORA_RANK, target_modules=layers)
        inject_adapter_in_model(config, model.pretrained)
        return model

    def old_batches(self, model: nn.Module) -> list[Batch]:
        chunks = in_chunks(self.old, self.batch_size)
        return [self.placed({"inputs": self.collate(chunk)["inputs"]}) for chunk in chunks]

    def old_outputs(self, model: nn.Module, batch: Batch) -> Tensor:
        return model(batch["inputs"])["old"]

    def protection(self, model: Any, keeps: bool) -> dict[str, Any]:
        given = {"old": self.old_batches(model), "keep": len(self.old) * keeps}
        return given | {"protect": [p for p in model.pretrained.parameters() if p.requires_grad]}

    def run(self, model: nn.Module, samples: Sequence[Any], output: str) -> tuple[Tensor, Tensor]:
        """The model's "logits" or "old" outputs for these samples, and their labels."""
        batches = [self.placed(self.collate(chunk)) for chunk in in_chunks(samples, 64)]
        outputs = torch.cat([model(batch["inputs"])[output].float().cpu() for batch in batches])
        return outputs, torch.cat([batch["labels"].cpu() for batch in batches])

    def accuracy(self, model: nn.Module, samples: Sequence[Any]) -> Score:
        logits, labels = self.run(model, samples, "logits")
        return Score.percent(logits.argmax(1) == labels)
