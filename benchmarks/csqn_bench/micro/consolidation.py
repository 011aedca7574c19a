"""What `auto` costs: a consolidation in training epochs, and a training step in plain ones."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from csqn_ext import CSQNOptimizer

from ..tasks import Batch
from . import timing

CLASSES, BATCH, BATCHES, SIDE = 100, 64, 16, 64


def networks() -> dict[str, nn.Module]:
    from torchvision import models

    return {
        "ResNet-18": models.resnet18(num_classes=CLASSES),
        "MobileNetV3-Small": models.mobilenet_v3_small(num_classes=CLASSES),
        "ViT, 6 layers of 192": models.VisionTransformer(
            SIDE, 8, 6, 3, 192, 768, num_classes=CLASSES
        ),
    }


def measure(device: torch.device, rounds: int) -> Iterator[list[dict[str, Any]]]:
    torch.manual_seed(0)
    x, y = torch.randn(BATCHES, BATCH, 3, SIDE, SIDE), torch.randint(CLASSES, (BATCHES, BATCH))
    data = list(zip(x.to(device), y.to(device), strict=True))
    rows = []
    for name, model in networks().items():
        plain = torch.optim.Adam(model.to(device).parameters(), fused=True)
        _train(model, plain, data[:4])  # so that no layer is zero, and the statistics are usable
        twin = copy.deepcopy(model)
        optimizer = CSQNOptimizer.auto(torch.optim.Adam(twin.parameters()))
        seconds = optimizer.consolidate(twin, data, progress=False).seconds
        steps = {
            "plain": functools.partial(_train, model, plain, data[:1]),
            "auto": functools.partial(_train, twin, optimizer, data[:1]),
        }
        times = timing.interleaved(steps, device, rounds)
        rows.append(
            {
                "model": name,
                "plain_step_ms": times["plain"],
                "step_over_plain": times["auto"] / times["plain"],
                "consolidate_s": seconds,
                "consolidate_in_epochs": 1000 * seconds / (BATCHES * times["plain"]),
            }
        )
    yield rows


def _train(model: nn.Module, optimizer: torch.optim.Optimizer, data: Sequence[Batch]) -> None:
    for x, y in data:
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
