"""The ways to fine-tune that the scoreboard compares, each with its settings."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import peft
import torch
from torch import Tensor, nn

from csqn_ext.integrations.transformers import protect

from ..errors import BenchError
from .blending import blend_in_turn
from .points import split_points
from .scenario import Scenario
from .training import Cost, DistillingTrainer, train


class Grid(NamedTuple):
    """The one setting that a rival has, and the values that are tried."""

    name: str
    values: tuple[float, ...]


NAMES = {
    "base": "Not trained",
    "finetune": "Fine-tuning",
    "lora": "LoRA",
    "blend": "Blended with the base",
    "osf": "OSF",
    "distill": "Distillation at every step",
    "distill-less": "Distillation less often",
    "distill-fresh": "Distillation on fresh samples",
    "curvature": "protect, no samples kept",
    "protect": "protect",
    "repair": "repair",
    "repair-all": "repair, of all weights",
}
"""Each method's name in the table and the plot, in their order."""
GRIDS = {
    "finetune": Grid("rate", (1, 0.3, 0.1)),
    "lora": Grid("rate", (1, 0.3, 3)),
    "osf": Grid("frozen", (0.9, 0.5, 0.98)),
    "distill": Grid("weight", (1, 0.3, 3)),
    "distill-less": Grid("weight", (1, 3, 10)),
    "distill-fresh": Grid("weight", (1, 0.3, 3)),
}
"""A rate is a multiple of the scenario's usual one."""
REPAIRS = ("repair", "repair-all")
"""These train plainly: in the scenario's usual way, or all weights where LoRA is usual."""
WITHOUT_OWN_SAMPLES = ("embeddings", "svhn")
"""The scenarios whose model cannot write its old data."""
BEST = "best"
"""In place of a rival's value, this leaves the choice to validation data."""
_OURS = ("protect", "curvature", *REPAIRS)
_OTHER_FIRMNESSES = (0.3, 3)
"""Without `--points`, `protect` also runs at these, so that it is a curve as its rivals are."""
_OTHER_SETTINGS = {"blend": "share"} | dict.fromkeys(_OURS, "firmness")
"""These have no grid. Without a value, `protect` and `repair` run with their defaults."""


@dataclass(frozen=True)
class Point:
    """A method, at one value of its setting if it has one."""

    method: str
    value: float | None = None
    is_open: bool = False
    """Whether validation data is still to choose the value."""

    @property
    def setting(self) -> str:
        """The value with its name, such as "rate=0.3", or "" without one."""
        if self.value is None:
            return ""
        name = _OTHER_SETTINGS.get(self.method) or GRIDS[self.method].name
        return f"{name}={self.value:g}"


def parse_points(texts: Sequence[str] | None, scenario: str) -> list[Point]:
    """Returns the points of `--points`. A rival without a value stands for its whole grid."""
    points = []
    for method, text in split_points(texts, _methods_of(scenario)):
        if text == BEST and method in GRIDS and scenario != "days":
            points.append(Point(method, is_open=True))
        elif text:
            points.append(Point(method, _parse_value(method, text)))
        elif method in GRIDS:
            points += grid_of(method)
        else:
            points.append(Point(method))
    if not texts and scenario != "days":
        points += [Point("protect", firmness) for firmness in _OTHER_FIRMNESSES]
    return points


def grid_of(method: str) -> list[Point]:
    """Returns a rival at each of its settings."""
    return [Point(method, value) for value in GRIDS[method].values]


def training_for(scenario: Scenario, point: Point) -> Point:
    """Returns the plain fine-tune that a repair starts from. Any other point trains itself."""
    if point.method == "repair-all":
        return Point("finetune", 1)
    return _usual_fine_tune(scenario) if point.method == "repair" else point


def fine_tune(
    scenario: Scenario, point: Point, seed: int
) -> Iterator[tuple[Point, nn.Module, Cost]]:
    """Yields the trained model with its point and what it cost, and after it any blends of it.

    Each blend overwrites the model before it, so score one before taking the next. After the last,
    the model is the trained one again.
    """
    torch.manual_seed(seed)
    model = scenario.model()
    if point.method == "base":
        yield point, model, {}
        return

    rate = scenario.rate
    if _uses_lora(scenario, point.method):
        model = scenario.with_lora(model)
        rate = scenario.lora_rate
    elif point.method == "osf":
        model = _with_osf(model, frozen=point.value)
    if point.method in ("finetune", "lora"):
        rate *= point.value or 1

    is_blended = point == _usual_fine_tune(scenario)
    blended = _parameters_to_blend(model) if is_blended else []
    pretrained = [p.detach().to("cpu", copy=True) for p in blended]

    set_up = functools.partial(_counter_forgetting, scenario, point, model)
    cost = train(scenario, model, rate, seed, set_up)
    yield point, model, cost
    if is_blended:
        for share in blend_in_turn(_parameters_to_blend(model), pretrained, scenario.blends):
            yield Point("blend", share), model, cost


def firmness_of(point: Point) -> dict[str, Any]:
    """Returns the argument of `protect` for a point with a value, and none for its default."""
    return {} if point.value is None else {"firmness": point.value}


def _methods_of(scenario: str) -> list[str]:
    if scenario == "days":
        return ["lora", "distill", "protect"]
    left_out = {"blend"}  # it comes with a fine-tune
    if scenario != "chat":
        left_out |= {"osf", "repair-all"}
    if scenario in WITHOUT_OWN_SAMPLES:
        left_out.add("distill-fresh")
    return [method for method in NAMES if method not in left_out]


def _usual_fine_tune(scenario: Scenario) -> Point:
    return Point("lora" if scenario.usually_lora else "finetune", 1)


def _parse_value(method: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError as error:
        raise BenchError(f"--points: {text!r} is not a number") from error
    limit = 1 if method == "osf" else 1e9
    if method not in (*GRIDS, *_OURS) or not 0 < value < limit:
        raise BenchError(f"--points: {method} cannot take the value {text}")
    return value


def _uses_lora(scenario: Scenario, method: str) -> bool:
    if method in ("finetune", "osf"):
        return False
    return method == "lora" or scenario.usually_lora


def _with_osf(model: nn.Module, frozen: float | None) -> nn.Module:
    """Prepares orthogonal subspace fine-tuning, which freezes this share of singular vectors."""
    config = peft.OSFConfig(effective_rank=frozen, target_modules="all-linear")
    return peft.get_peft_model(model, config)


def _counter_forgetting(
    scenario: Scenario, point: Point, model: nn.Module, trainer: DistillingTrainer
) -> None:
    """Adds the point's distillation or protection to the trainer, if it has either."""
    if point.method.startswith("distill"):
        interval = scenario.rare_interval if point.method == "distill-less" else 1
        is_fresh = point.method == "distill-fresh"
        trainer.distil(scenario, point.value or 1.0, interval, is_fresh)
    elif point.method in ("protect", "curvature"):
        options = scenario.protection(model, keeps=point.method == "protect")
        protect(trainer, **options, **firmness_of(point))


def _parameters_to_blend(model: nn.Module) -> list[Tensor]:
    """A new head has nothing to be blended with, and an adapter is scaled through B alone."""
    return [
        p
        for name, p in model.named_parameters()
        if p.requires_grad and "new_head" not in name and "lora_A" not in name
    ]
