"""The ways to fine-tune that the scoreboard compares. All run in a `Trainer`, with AdamW, clipping,
warm-up and linear decay."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PrinterCallback, Trainer, TrainerCallback, TrainingArguments

from csqn_ext.integrations.transformers import protect

from .. import environment
from ..errors import BenchError
from .scenario import Batch, Scenario

NAMES = {
    "base": "Not trained",
    "finetune": "Fine-tuning",
    "lora": "LoRA",
    "blend": "Blended with the base",
    "osf": "OSF",
    "distill": "Distillation at every step",
    "distill-less": "Distillation at our cost",
    "curvature": "protect, no samples kept",
    "protect": "protect",
}
GRIDS: dict[str, tuple[str, tuple[float, ...]]] = {
    "finetune": ("rate", (1, 0.3, 0.1)),
    "lora": ("rate", (1, 0.3, 3)),
    "osf": ("frozen", (0.9, 0.5, 0.98)),
    "distill": ("weight", (1, 0.3, 3)),
    "distill-less": ("weight", (1, 3, 10)),
}
"""Each rival's setting, and the values that it gets. A rate is a multiple of the usual one."""
BLENDS = (0.7, 0.5, 0.3)
"""At seed 0, the usual fine-tune is also blended with the pretrained model, at these shares."""


@dataclass(frozen=True)
class Point:
    method: str
    value: float | None = None

    @property
    def setting(self) -> str:
        name = "share" if self.method == "blend" else GRIDS.get(self.method, ("",))[0]
        return "" if self.value is None else f"{name}={self.value:g}"


def parse_points(texts: Sequence[str] | None, scenario: str) -> list[Point]:
    names = [n for n in NAMES if n != "blend" and (n != "osf" or scenario == "chat")]
    points = []
    for method, _, given in (text.partition(":") for text in texts or names):
        if method not in names:
            raise BenchError(
                f"--points: a method must be one of {', '.join(names)}; got {method!r}"
            )
        try:
            values = [float(given)] if given else GRIDS.get(method, ("", [None]))[1]
        except ValueError as error:
            raise BenchError(f"--points: {given!r} is not a number") from error
        if given and (
            method not in GRIDS or not 0 < float(given) < (1 if method == "osf" else 1e9)
        ):
            raise BenchError(f"--points: {method} cannot take the value {given}")
        points += [Point(method, value) for value in values]
    return points


def fine_tune(
    scenario: Scenario, point: Point, seed: int
) -> Iterator[tuple[Point, nn.Module, dict[str, Any]]]:
    """The trained model with what it cost, and after it any blends of it."""
    torch.manual_seed(seed)
    model, method = scenario.model(), point.method
    if method == "base":
        yield point, model, {}
        return
    adapted = method == "lora" or (scenario.usually_lora and method not in ("finetune", "osf"))
    rate = scenario.lora_rate if adapted else scenario.rate
    rate *= (point.value or 1) if method in ("finetune", "lora") else 1
    if adapted or method == "osf":
        model = scenario.with_lora(model) if adapted else _with_osf(model, point.value)
    blends = seed == 0 and point == Point("lora" if scenario.usually_lora else "finetune", 1)
    start = {n: p.detach().to("cpu", copy=True) for n, p in _blended(model).items() if blends}
    cost = _train(scenario, point, model, rate, seed)
    yield point, model, cost
    tuned = {n: p.detach().clone() for n, p in _blended(model).items() if blends}
    for share in BLENDS if blends else ():
        for name, p in _blended(model).items():
            p.data.copy_(start[name].to(p).lerp(tuned[name], share))
        yield Point("blend", share), model, cost


def _train(
    scenario: Scenario, point: Point, model: nn.Module, rate: float, seed: int
) -> dict[str, Any]:
    given, clock = scenario.arguments, _Clock()
    steps = given.steps or scenario.steps
    environment.release_memory()
    environment.reset_peak(scenario.device)
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            max_steps=steps,
            warmup_steps=steps // 10,
            learning_rate=rate,
            per_device_train_batch_size=scenario.batch_size,
            seed=seed,
            bf16=given.bfloat16,
            use_cpu=scenario.device.type == "cpu",
            remove_unused_columns=False,
            save_strategy="no",
            logging_strategy="no",
            report_to=[],
            disable_tqdm=True,
        )
        trainer = _Distilling(
            model, arguments, scenario.collate, scenario.train, processing_class=scenario.tokenizer
        )
        trainer.remove_callback(PrinterCallback)
        trainer.add_callback(clock)
        if point.method.startswith("distill"):
            trainer.distil(scenario, point, steps)
        if point.method in ("protect", "curvature"):
            protect(trainer, **scenario.protection(model, point.method == "protect"))
        trainer.train()
    peak = environment.peak_bytes(scenario.device)
    return {
        "set_up_seconds": round(clock.first_step - clock.made, 1),
        "training_seconds": round(time.perf_counter() - clock.first_step, 1),
        "peak_bytes": peak,
        "strength": getattr(trainer.optimizer.optimizer, "strength", None),
    }


class _Clock(TrainerCallback):
    def __init__(self) -> None:
        self.made, self.first_step = time.perf_counter(), 0.0

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self.first_step = self.first_step or time.perf_counter()


class _Distilling(Trainer):
    """It is a plain `Trainer` until `distil` is called. That stores the base's outputs."""

    _old: Sequence[tuple[Batch, Tensor]] = ()

    def distil(self, scenario: Scenario, point: Point, steps: int) -> None:
        self._scenario, self._weight = scenario, point.value or 1.0
        self._interval = 1 if point.method == "distill" else scenario.interval_at_our_cost
        with torch.no_grad(), self.accelerator.autocast():
            batches = scenario.old_batches(self.model.eval())[: -(-steps // self._interval)]
            self._old = [(b, scenario.old_outputs(self.model, b).half()) for b in batches]

    def training_step(self, model: nn.Module, *args: Any, **kwargs: Any) -> Tensor:
        loss = super().training_step(model, *args, **kwargs)
        if self._old and self.state.global_step % self._interval == 0:
            batch, before = self._old[self.state.global_step // self._interval % len(self._old)]
            outputs = self._scenario.old_outputs(model.eval(), batch)
            self.accelerator.backward(self._weight * self._scenario.distance(outputs, before))
        return loss


def _with_osf(model: nn.Module, frozen: float | None) -> nn.Module:
    """Orthogonal subspace fine-tuning: this share of each layer's singular vectors is frozen."""
    import peft

    return peft.get_peft_model(
        model, peft.OSFConfig(effective_rank=frozen, target_modules="all-linear")
    )


def _blended(model: nn.Module) -> dict[str, Tensor]:
    """A new head has nothing to be blended with, and an adapter is scaled through B alone."""
    own = ((n, p) for n, p in model.named_parameters() if p.requires_grad)
    return {n: p for n, p in own if "new_head" not in n and "lora_A" not in n}
