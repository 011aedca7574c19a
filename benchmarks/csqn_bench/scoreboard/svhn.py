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
from ..tasks import Split
from . import image_models
from .digests import digest
from .new_head import NewHeadScenario, WithNewHead
from .scenario import Batch, Score

SIDE = 96
OLD_IMAGES = 512
TEST_IMAGES = 1000
_WNID_LENGTH = len("n01443537")


class HouseNumbers(NewHeadScenario):
    """The new task is SVHN. The test is the old head's top-1 among Tiny ImageNet's classes."""

    model_name = "timm/resnet18.a1_in1k"
    usual_steps = 150
    usual_batch_size = 32
    rate = 1e-3
    lora_rate = 3e-3

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        new = data.load("svhn", arguments.data, arguments.download)
        old = data.load("tiny-imagenet", arguments.data, arguments.download)
        self.train = _samples(new.train)
        self.old = self.some(_samples(old.train), OLD_IMAGES)
        self._test = self.to_test(_samples(new.test), TEST_IMAGES)
        self._old_test = self.to_test(_samples(old.test), TEST_IMAGES)
        self._classes = imagenet_classes(arguments.data)
        self.data_digest = digest(self.train, self.old, self._test, self._old_test, self._classes)

    def load(self) -> nn.Module:
        """Returns the classifier, with a second head for the ten digits."""
        network = image_models.load(self.source)
        model = WithNewHead(network, _features_and_logits, network.num_features, classes=10)
        return model.to(memory_format=torch.channels_last)

    def collate(self, samples: Sequence[tuple[Tensor, Tensor]]) -> Batch:
        """Returns the images in uint8 as "inputs", and their "labels"."""
        images, labels = zip(*samples, strict=True)
        return {"inputs": torch.stack(images), "labels": torch.stack(labels)}

    def protection(self, model: nn.Module, keeps: bool) -> dict[str, Any]:
        """Returns the arguments with which `protect` keeps the pretrained head's predictions."""
        return super().protection(model, keeps) | {"loss_fn": self._old_loss}

    def repairing(self, base: nn.Module) -> dict[str, Any]:
        """Returns the arguments with which `repair` reads the right head on each kind of batch."""
        return super().repairing(base) | {"loss_fn": self._either_loss}

    def scores(self, model: nn.Module) -> dict[str, Score]:
        """Returns the accuracies on SVHN and on Tiny ImageNet."""
        logits, labels = self.run(model, self._old_test, "old")
        predictions = logits[:, self._classes].argmax(1)
        return {
            "SVHN, %": self.accuracy(model, self._test),
            "Tiny ImageNet, %": Score.percent(predictions == labels),
        }

    def _either_loss(self, model: nn.Module, batch: Batch) -> Tensor:
        """Only the new task's batches have labels."""
        return model(**batch)["loss"] if "labels" in batch else self._old_loss(model, batch)

    def _old_loss(self, model: nn.Module, batch: Batch) -> Tensor:
        logits = self.old_outputs(model, batch)
        return F.cross_entropy(logits, logits.argmax(1))


def imagenet_classes(root: Path) -> list[int]:
    """Returns ImageNet's index of each class of the Tiny ImageNet in the data folder `root`."""
    index_of = {wnid: i for i, wnid in enumerate(timm.data.ImageNetInfo().label_names())}
    wnids = _wnids(root)
    if not wnids or not wnids.issubset(index_of):
        raise BenchError(
            f"{root} must hold Tiny ImageNet with its wnids.txt, which names its classes"
        )
    return [index_of[wnid] for wnid in sorted(wnids)]


def _wnids(root: Path) -> set[str]:
    """Returns the ids in wnids.txt, from the folder or the archive; none if it is in neither."""
    listing: Any = root / "tiny-imagenet-200" / "wnids.txt"
    archive = root / "tiny-imagenet-200.zip"
    if not listing.exists() and archive.exists():
        listing = zipfile.Path(archive, "tiny-imagenet-200/wnids.txt")
    if not listing.exists():
        return set()
    # The ids are ASCII. Dropping the zeros reads UTF-16, and the cut drops a byte-order mark.
    words = listing.read_bytes().replace(b"\0", b"").split()
    return {word[-_WNID_LENGTH:].decode("ascii", "replace") for word in words}


def _samples(split: Split) -> list[tuple[Tensor, Tensor]]:
    return list(zip(split.images, split.labels, strict=True))


def _features_and_logits(network: Any, images: Tensor) -> tuple[Tensor, Tensor]:
    x = image_models.inputs(network, images, SIDE).contiguous(memory_format=torch.channels_last)
    features = image_models.features(network, x)
    return features, network.get_classifier()(features)
