"""An ImageNet model learns SVHN on a new head, at 64 × 64 pixels.

Unlabelled Tiny ImageNet images stand for the old data, with labels that the model draws itself.
Every method trains with the BatchNorm statistics frozen.
"""

from __future__ import annotations

import argparse
import copy
from typing import Any

import timm
import torch
import torch.nn.functional as F
from peft import LoraConfig, inject_adapter_in_model
from torch import Tensor, nn

from .. import data
from ..errors import BenchError
from ..tasks import Batch, Split
from .problem import UNSEEN, Problem

SIZE, LORA_RANK = 64, 16


class TwoHeads(nn.Module):
    def __init__(self, pretrained: Any, classes: int) -> None:
        super().__init__()
        self.pretrained, self.head = pretrained, nn.Linear(pretrained.num_features, classes)

    def forward(self, x: Tensor) -> Tensor:
        features = self.pretrained.forward_features(x)
        return self.head(self.pretrained.forward_head(features, pre_logits=True))


class ImageProblem(Problem):
    rate_scale = 2.0

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        self._arguments, self._device = arguments, device
        names = "svhn", "tiny-imagenet", "cifar100"
        new, old, other = (data.load(name, arguments.data, arguments.download) for name in names)
        try:
            pretrained = timm.create_model(arguments.model.removeprefix("timm/"), pretrained=True)
        except (OSError, RuntimeError) as error:
            raise BenchError(f"--model {arguments.model} cannot be loaded: {error}") from error
        torch.manual_seed(arguments.seed)
        self._base = TwoHeads(pretrained, 10).to(device).eval()
        self.description = {"sources": [images.summary() for images in (new, old, other)]}
        count = arguments.eval_samples
        self.train = self._draw(new.train, arguments.steps * arguments.batch_size)
        self.held_out = self._draw(new.test, count)
        self._old = self._labelled(self._draw(old.train, arguments.curvature_samples))
        kinds = {UNSEEN: old.test, "CIFAR-100": other.test}
        self.old = {kind: self._labelled(self._draw(split, count)) for kind, split in kinds.items()}

    def model(self) -> nn.Module:
        return copy.deepcopy(self._base)

    def with_lora(self, model: nn.Module) -> nn.Module:
        plain = (n for n, m in model.named_modules() if isinstance(m, nn.Conv2d) and m.groups == 1)
        config = LoraConfig(r=LORA_RANK, lora_alpha=LORA_RANK, target_modules=list(plain))
        inject_adapter_in_model(config, model).head.requires_grad_()
        return model

    def stand_ins(self) -> list[Any]:
        return self._old

    def new_loss(self, model: nn.Module, batch: Any) -> Tensor:
        return F.cross_entropy(model(batch[0]), batch[1])

    def old_outputs(self, model: Any, batch: Any) -> tuple[Tensor, Tensor]:
        return model.pretrained(batch[0]), batch[1]

    def protected(self, model: Any) -> list[Tensor]:
        return super().protected(model.pretrained)

    def _draw(self, split: Split, count: int) -> list[Batch]:
        if len(split) < count:
            raise BenchError(f"a set has {len(split)} images where {count} are needed")
        generator = torch.Generator().manual_seed(self._arguments.seed)
        samples = split[torch.randperm(len(split), generator=generator)[:count]].load(self._device)
        config = self._base.pretrained.pretrained_cfg
        mean, deviation = (samples.x.new_tensor(config[k])[:, None, None] for k in ("mean", "std"))
        x = (F.interpolate(samples.x / 255, SIZE, mode="bilinear") - mean) / deviation
        size = self._arguments.batch_size
        return list(zip(x.split(size), samples.y.split(size), strict=True))

    @torch.no_grad()
    def _labelled(self, batches: list[Batch]) -> list[Batch]:
        return [(x, self._base.pretrained(x).softmax(1).multinomial(1)[:, 0]) for x, _ in batches]
