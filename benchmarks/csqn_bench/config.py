"""Everything that decides a run's result, and the presets that fill it in."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

from .errors import BenchError


@dataclass(frozen=True)
class Config:
    """A field that is added later needs a default under which older runs mean the same."""

    scenario: str
    method: str
    preset: str = "paper"
    seed: int = 0
    device: str = "cpu"

    tasks: int = 1
    epochs: int = 1
    first_epochs: int | None = None
    """Epochs of the first task, where they differ."""
    batch_size: int = 64
    lr: float = 1e-3
    angle: float | None = None
    """Degrees between two tasks of Rotated MNIST."""
    train_samples: int | None = None
    """Caps on the samples per task."""
    eval_samples: int | None = None
    curvature_samples: int | None = None
    replay_samples: int = 1000

    strength: float | None = None
    """λ; α for DER++."""
    beta: float | None = None
    """DER++'s second weight."""
    rank: int | None = None
    reduction: str | None = None
    storage: str | None = None
    base: str | None = None
    margin: float | None = None
    """If set, λ is tuned anew for each task, to within so many points of fine-tuning."""

    first_lr: float | None = None
    """If set, plain Adam learns the first task at this rate, whatever the method."""
    trunk: str | None = None
    """A pretrained model of timm, in place of the ResNet-18 with random weights."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, (int, float)):
                least = 0 if field.name in _MAY_BE_ZERO else 1
                if not least <= value < math.inf:
                    flag = "--" + field.name.replace("_", "-")
                    raise BenchError(f"{flag} must be finite and at least {least}; got {value}")

    @property
    def label(self) -> str:
        """The method's name in tables, such as "CSQN-S (20) CT"."""
        name = NAMES.get(self.method, self.method)
        base = self.base and self.base.title()
        tuned = None if self.margin is None else "self-tuned"
        if self.method == "auto" and self.strength is not None:
            tuned = "with a given λ" if self.strength else "rotation alone"
        rank = None if self.rank is None else f"({self.rank})"
        return " ".join(
            filter(None, (name, rank, (self.reduction or "").upper(), base, tuned, self.storage))
        )

    @property
    def protocol(self) -> dict[str, Any]:
        """What runs must share to be compared."""
        return {name: getattr(self, name) for name in _PROTOCOL_FIELDS}

    @property
    def setting(self) -> str:
        """The hyper-parameters that a sweep chooses, such as "strength=1000"."""
        if self.margin is not None:
            return f"margin={self.margin:g}"
        values = {"strength": self.strength, "beta": self.beta}
        if self.strength is None or self.lr != Config.lr:
            values["lr"] = self.lr
        return ",".join(f"{name}={value:g}" for name, value in values.items() if value is not None)

    @property
    def follows_paper(self) -> bool:
        return self.follows("paper") and self.trunk is None

    def follows(self, preset: str) -> bool:
        """Whatever the trunk."""
        plain = Config(self.scenario, "", **PRESETS[self.scenario][preset], trunk=self.trunk)
        return self.protocol == plain.protocol


NAMES = {
    "finetune": "Fine-tuning",
    "ewc": "EWC",
    "mas": "MAS",
    "kf": "KF",
    "lwf": "LwF",
    "ogd": "OGD",
    "gpm": "GPM",
    "er": "ER",
    "der++": "DER++",
    "agem": "A-GEM",
    "csqn-s": "CSQN-S",
    "csqn-b": "CSQN-B",
    "csqn-n": "CSQN-N",
    "auto": "auto",
}

_PROTOCOL_FIELDS = (
    *("tasks", "epochs", "first_epochs", "batch_size", "angle"),
    *("train_samples", "eval_samples", "curvature_samples", "replay_samples"),
    *("first_lr", "trunk"),
)

_MAY_BE_ZERO = ("seed", "strength", "beta", "rank", "angle", "lr", "first_lr", "margin")


def _short(
    tasks: int, epochs: int, train: int, evaluate: int, curvature: int, **more: Any
) -> dict[str, Any]:
    caps = {"train_samples": train, "eval_samples": evaluate, "curvature_samples": curvature}
    return {"tasks": tasks, "epochs": epochs, **caps, **more}


# In runs this short, fine-tuning does better on validation data at 1e-4 than at the paper's 1e-3.
_SHORT_RESNET = {"first_epochs": 3, "replay_samples": 100, "lr": 1e-4}

_MEDIUM = {"first_lr": 1e-3, "curvature_samples": 1024, "replay_samples": 200}

PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "rotated-mnist": {
        "paper": {"tasks": 20, "epochs": 10, "angle": 5.0},
        "medium": {**_MEDIUM, "tasks": 20, "epochs": 2, "angle": 5.0, "train_samples": 8192},
        "short": _short(10, 1, 16384, 2000, 2048, angle=10.0, batch_size=128, replay_samples=200),
    },
    "split-cifar": {
        "paper": {"tasks": 11, "epochs": 10, "first_epochs": 15},
        "medium": {**_MEDIUM, "tasks": 11, "epochs": 10, "first_epochs": 15},
        "short": _short(11, 1, 896, 200, 128, **_SHORT_RESNET),
    },
    "split-tiny-imagenet": {
        "paper": {"tasks": 10, "epochs": 5},
        "medium": {**_MEDIUM, "tasks": 10, "epochs": 5},
        "short": _short(10, 1, 512, 200, 64, batch_size=16, **_SHORT_RESNET),
    },
    "vision": {
        "paper": {"tasks": 5, "epochs": 50, "batch_size": 128, "curvature_samples": 6400},
        "medium": {**_MEDIUM, "tasks": 5, "epochs": 10, "batch_size": 128, "train_samples": 4096},
        "short": _short(5, 2, 4096, 1000, 512, batch_size=128, replay_samples=200),
    },
}
