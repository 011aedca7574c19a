"""The networks, each a shared trunk with one head or a head per task."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .errors import BenchError


class Network(nn.Module):
    def __init__(self, trunk: nn.Module, features: int, classes: int, heads: int) -> None:
        super().__init__()
        self.trunk = trunk
        self.heads = nn.ModuleList(nn.Linear(features, classes) for _ in range(heads))

    @property
    def shared(self) -> nn.Module:
        """What all tasks use, and so what a method protects."""
        return self if len(self.heads) == 1 else self.trunk

    def forward(self, x: Tensor, head: int | Tensor = 0) -> Tensor:
        """Logits of one head, or of one head per sample."""
        features = self.trunk(x)
        if not isinstance(head, Tensor):
            return self.heads[head](features)
        logits = torch.stack([layer(features) for layer in self.heads])
        return logits[head, torch.arange(len(x), device=x.device)]


def mlp(classes: int = 10, heads: int = 1) -> Network:
    trunk = nn.Sequential(
        nn.Flatten(),
        *(nn.Linear(784, 256), nn.ReLU(), nn.Dropout(0.25)),
        *(nn.Linear(256, 256), nn.ReLU(), nn.Dropout(0.25)),
    )
    return Network(trunk, 256, classes, heads)


def lenet(classes: int = 10, heads: int = 1) -> Network:
    trunk = nn.Sequential(
        *(nn.Conv2d(3, 20, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(20, 50, 5), nn.ReLU(), nn.MaxPool2d(2)),
        nn.Flatten(),
        *(nn.Linear(1250, 500), nn.ReLU()),
        *(nn.Linear(500, 84), nn.ReLU()),
    )
    return Network(trunk, 84, classes, heads)


def resnet18(classes: int = 10, heads: int = 1) -> Network:
    import torchvision

    trunk = torchvision.models.resnet18()
    trunk.fc = nn.Identity()
    return Network(trunk, 512, classes, heads)


def pretrained(name: str, size: int, classes: int, heads: int) -> Network:
    """A model of timm without its classifier, for images of `size` × `size` pixels."""
    import timm

    try:
        trunk = timm.create_model(name, pretrained=True, num_classes=0).eval()
    except (OSError, RuntimeError, ValueError) as error:
        raise BenchError(f"--trunk {name} cannot be loaded: {error}") from error
    try:
        with torch.no_grad():
            features = trunk(torch.zeros(1, 3, size, size)).shape[1]
    except (AssertionError, RuntimeError) as error:
        raise BenchError(f"--trunk {name} does not take {size} × {size} pixels: {error}") from error
    return Network(trunk, features, classes, heads)
