"""The ways to fine-tune that are compared, each with its grid."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csqn_ext import CSQNOptimizer

from ..errors import BenchError
from .problem import Problem

Setting = dict[str, float]

GRIDS: dict[str, list[Setting]] = {
    "finetune": [{"lr": rate} for rate in (5e-5, 1.5e-4, 3e-4)],
    "lora": [{"lr": rate} for rate in (5e-4, 1.5e-3, 4e-3)],
    "replay": [{"lr": 3e-4, "weight": weight} for weight in (0.3, 1, 3)],
    "ewc": [{"lr": 3e-4, "strength": strength} for strength in (1e4, 1e5, 1e6, 1e7)],
    "auto": [*({"lr": rate} for rate in (1e-4, 2e-4, 5e-4)), {"lr": 2e-4, "max_drift": 0.02}],
    "lora-auto": [{"lr": 4e-3}, {"lr": 4e-3, "max_drift": 0.02}],
}
BLENDS = (0.4, 0.7)
"""Each fine-tuned model is also blended with the pretrained one, at these shares."""

_OURS = ("lr", "strength", "max_drift", "rank")
_KEYS = {"replay": ("lr", "weight"), "ewc": ("lr", "strength"), "auto": _OURS, "lora-auto": _OURS}


@dataclass(frozen=True)
class Point:
    method: str
    setting: Setting

    @property
    def label(self) -> str:
        return ",".join(f"{key}={value:g}" for key, value in self.setting.items())


def parse_points(texts: Sequence[str] | None, rate_scale: float) -> list[Point]:
    points = []
    for method, _, given in (text.partition(":") for text in texts or GRIDS):
        if method not in GRIDS:
            raise BenchError(
                f"--points: a method must be one of {', '.join(GRIDS)}; got {method!r}"
            )
        grid = [setting | {"lr": setting["lr"] * rate_scale} for setting in GRIDS[method]]
        try:
            pairs = (item.split("=") for item in given.split(",") if given)
            values = {key: float(value) for key, value in pairs}
        except ValueError as error:
            raise BenchError(f"--points: {given!r} is not of the form lr=1e-4,weight=1") from error
        keys = _KEYS.get(method, ("lr",))
        if not values.keys() <= set(keys) or not all(0 < v < 1e30 for v in values.values()):
            raise BenchError(f"--points: {method} takes positive {', '.join(keys)}; got {given!r}")
        points += [Point(method, setting) for setting in ([grid[0] | values] if given else grid)]
    return points


def fine_tune(
    problem: Problem, point: Point, cache: Path
) -> Iterator[tuple[Point, nn.Module, dict[str, Any]]]:
    """The trained model and what its optimizer says, and after it any blends of it."""
    setting, model = point.setting, problem.model()
    if point.method.startswith("lora"):
        model = problem.with_lora(model)
    model.eval()  # no dropout, and no change to BatchNorm's statistics
    trained = [p for p in model.parameters() if p.requires_grad]
    optimizer: Any = torch.optim.AdamW(trained, setting["lr"], fused=True)
    if point.method == "ewc" or point.method.endswith("auto"):
        optimizer = _protected(problem, point, model, optimizer, cache)
    for batch, old in zip(problem.train, itertools.cycle(problem.stand_ins())):
        optimizer.zero_grad()
        problem.new_loss(model, batch).backward()
        if point.method == "replay":
            (setting["weight"] * F.cross_entropy(*problem.old_outputs(model, old))).backward()
        optimizer.step()
    optimizer.zero_grad()

    state = {}
    if isinstance(optimizer, CSQNOptimizer):
        state = {"strength": optimizer.strength, "kept_drift": optimizer.drift()}
        state["stored_bytes"] = optimizer.curvature.nbytes
    yield point, model, state
    if point.method == "finetune":
        for share in BLENDS:
            yield Point("blend", setting | {"share": share}), _blended(problem, model, share), {}


def _protected(
    problem: Problem, point: Point, model: nn.Module, inner: torch.optim.Optimizer, cache: Path
) -> CSQNOptimizer:
    """Each kind of curvature is estimated once, on the whole model, and then read from its file."""
    setting, rank = point.setting, int(point.setting.get("rank", 0))

    def wrap(inner: torch.optim.Optimizer, model: nn.Module) -> CSQNOptimizer:
        options: dict[str, Any] = {"rank": rank, "protect": problem.protected(model)}
        if point.method == "ewc":
            return CSQNOptimizer(inner, setting["strength"], **options)
        return CSQNOptimizer.auto(inner, strength=setting.get("strength"), **options)

    def loss(model: nn.Module, batch: Any) -> Tensor:
        return F.cross_entropy(*problem.old_outputs(model, batch))

    optimizer = wrap(inner, model)
    if "max_drift" in setting:  # a file holds no samples
        optimizer.consolidate(model, problem.stand_ins(), loss, max_drift=setting["max_drift"])
        return optimizer
    path = cache / f"{point.method.removeprefix('lora-')}-{rank}.safetensors"
    if not path.exists():
        whole = problem.model()
        estimator = wrap(torch.optim.AdamW(whole.parameters()), whole)
        estimator.consolidate(whole, problem.stand_ins(), loss)
        estimator.save_curvature(path, whole)
    optimizer.load_curvature(path, model)
    return optimizer


@torch.no_grad()
def _blended(problem: Problem, tuned: nn.Module, share: float) -> nn.Module:
    """A new head has nothing to be blended with, and stays as it was trained."""
    blend = problem.model().eval()
    shared = set(map(id, problem.protected(blend)))
    for p, target in zip(blend.parameters(), tuned.parameters(), strict=True):
        p.lerp_(target, share if id(p) in shared else 1)
    return blend
