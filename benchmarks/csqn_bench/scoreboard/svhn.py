"""An ImageNet classifier learns house numbers, and must still recognize Tiny ImageNet's images."""

from __future__ import annotations

import argparse
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import timm
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import data
from ..errors import BenchError
from .new_head import NewHeadScenario, WithNewHead
from .scenario import Batch, Score

SIDE, OLD_IMAGES, TEST_IMAGES = 96, 512, 1000


class HouseNumbers(NewHeadScenario):
    """Top-1 is among Tiny ImageNet's 200 classes, with the pretrained head."""

    model_name = "timm/resnet18.a1_in1k"
    steps, batch_size, rate, lora_rate = 150, 32, 1e-3, 3e-3

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        new, old = (
            data.load(n, arguments.data, arguments.download) for n in ("svhn", "tiny-imagenet")
        )
        self.train, test, old_train, old_test = (
            list(zip(split.images, split.labels, strict=True))
            for split in (new.train, new.test, old.train, old.test)
        )
        self.old = self.some(old_train, OLD_IMAGES)
        self._test, self._old_test = self.some(test, TEST_IMAGES), self.some(old_test, TEST_IMAGES)
        self._classes = imagenet_classes(arguments.data)

    def load(self) -> nn.Module:
        network: Any = timm.create_model(self.source.removeprefix("timm/"), pretrained=True)
        model = WithNewHead(network, _features_and_logits, network.num_features, 10)
        return model.to(memory_format=torch.channels_last)

    def collate(self, samples: Sequence[tuple[Tensor, Tensor]]) -> Batch:
        images, labels = map(torch.stack, zip(*samples, strict=True))
        return {"inputs": images, "labels": labels}

    def protection(self, model: nn.Module, keeps: bool) -> dict[str, Any]:
        def loss(model: nn.Module, batch: Batch) -> Tensor:
            logits = self.old_outputs(model, batch)
            return F.cross_entropy(logits, logits.argmax(1))

        return super().protection(model, keeps) | {"loss_fn": loss}

    def scores(self, model: nn.Module) -> dict[str, Score]:
        logits, labels = self.run(model, self._old_test, "old")
        kept = Score.percent(logits[:, self._classes].argmax(1) == labels)
        return {"SVHN, %": self.accuracy(model, self._test), "Tiny ImageNet, %": kept}


def imagenet_classes(root: Path) -> list[int]:
    """ImageNet's index of each class of Tiny ImageNet."""
    listed: Any = root / "tiny-imagenet-200" / "wnids.txt"
    if not listed.exists() and (archive := root / "tiny-imagenet-200.zip").exists():
        listed = zipfile.Path(archive, "tiny-imagenet-200/wnids.txt")
    known = {name: i for i, name in enumerate(timm.data.ImageNetInfo().label_names())}
    words = listed.read_bytes().replace(b"\0", b"").split() if listed.exists() else []
    names = sorted({word[-9:].decode("ascii", "replace") for word in words})
    if not names or not known.keys() >= set(names):
        raise BenchError(
            f"{root} must hold Tiny ImageNet with its wnids.txt, which names its classes"
        )
    return [known[name] for name in names]


def _features_and_logits(network: Any, images: Tensor) -> tuple[Tensor, Tensor]:
    x = F.interpolate(images / 255, SIDE, mode="bilinear")
    mean, deviation = (
        x.new_tensor(network.pretrained_cfg[k])[:, None, None] for k in ("mean", "std")
    )
    x = ((x - mean) / deviation).contiguous(memory_format=torch.channels_last)
    features = network.forward_head(network.forward_features(x), pre_logits=True)
    return features, network.get_classifier()(features)
