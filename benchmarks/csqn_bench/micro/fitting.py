"""Whether a consolidation fits where training does: its peak memory in training steps, and its time
in training epochs on the samples that it uses."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint_sequential

from csqn_ext import ConsolidationReport, CSQNOptimizer

from . import language_model, peak, timing

BATCHES = 8
"""Of the usual task. Peak memory is taken on a quarter of a task, since profiling is slow."""
LLAMA = {
    "vocab_size": 128256,
    "hidden_size": 256,
    "intermediate_size": 768,
    "num_hidden_layers": 4,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
}
TASK_SIZES = (4096, 40960, 409600)

_Row = dict[str, Any]


@dataclass(frozen=True)
class Case:
    model: nn.Module
    batches: Sequence[Any]
    loss_fn: Callable[[nn.Module, Any], Tensor]


def resnet(checkpointing: bool, device: torch.device, batches: int = BATCHES) -> Case:
    from torchvision.models import resnet50

    model = resnet50()
    stem, head = list(model.children())[:4], [model.avgpool, nn.Flatten(), model.fc]
    blocks = itertools.chain(model.layer1, model.layer2, model.layer3, model.layer4)
    layers = nn.Sequential(nn.Sequential(*stem), *blocks, nn.Sequential(*head))

    def loss(layers: Any, batch: Any) -> Tensor:
        segments = 6 if checkpointing else 1
        logits = checkpoint_sequential(layers, segments, batch[0], use_reentrant=False)
        return F.cross_entropy(logits, batch[1])

    x, y = torch.randn(batches, 16, 3, 128, 128), torch.randint(1000, (batches, 16))
    return Case(layers.to(device), list(zip(x.to(device), y.to(device), strict=True)), loss)


def llama(checkpointing: bool, device: torch.device, batches: int = BATCHES) -> Case:
    model: Any = language_model.network(**LLAMA).to(device)
    if checkpointing:
        model.gradient_checkpointing_enable()
    ids = torch.randint(LLAMA["vocab_size"], (batches, 4, 128), device=device)
    return Case(model, list(ids), lambda model, ids: model(input_ids=ids, labels=ids).loss)


MODELS = {"ResNet-50": resnet, "Llama with 128k tokens": llama}


def measure(device: torch.device, rounds: int) -> Iterator[list[_Row]]:
    narrow = (False, True) if peak.has_bfloat16(device) else (False,)
    rows = []
    for name, autocast, checkpointing in itertools.product(MODELS, narrow, (False, True)):
        usual = autocast == narrow[-1] and not checkpointing
        for batches in (BATCHES, 10 * BATCHES)[: 1 + usual]:
            case = MODELS[name](checkpointing, device, batches)
            form = {"model": name, "autocast": autocast, "checkpointing": checkpointing}
            rows.append(form | {"batches": batches} | compare(case, autocast, min(rounds, 3)))
    yield rows
    yield [by_task_size(samples, device) for samples in TASK_SIZES]


def compare(case: Case, autocast: bool, rounds: int) -> _Row:
    """Both peaks are above the weights and Adam's state, and the consolidation's is without what it
    stores."""
    device = next(case.model.parameters()).device
    mixed = functools.partial(torch.autocast, device.type, torch.bfloat16, enabled=autocast)
    plain, batches = torch.optim.Adam(case.model.parameters(), 1e-4, fused=True), case.batches
    reports: list[ConsolidationReport] = []

    def step() -> None:
        with mixed():
            loss = case.loss_fn(case.model, batches[0])
        loss.backward()
        plain.step()
        plain.zero_grad()

    def consolidate(count: int) -> None:
        optimizer = CSQNOptimizer.auto(plain, model=case.model)
        with mixed():
            reports.append(optimizer.consolidate(case.model, batches[:count], case.loss_fn))

    step_ms = timing.interleaved({"step": step}, device, rounds)["step"]
    of_step = timing.peak_allocated(step, device)
    of_ours = timing.peak_allocated(
        functools.partial(consolidate, max(2, len(batches) // 4)), device
    )
    consolidate(len(batches))
    return {
        "step_MB": of_step / 1e6,
        "stored_MB": reports[0].bytes / 1e6,
        "peak_in_steps": (of_ours - reports[0].bytes) / of_step,
        "step_ms": step_ms,
        "time_in_epochs": 1e3 * reports[1].seconds / (len(batches) * step_ms),
    }


def by_task_size(samples: int, device: torch.device) -> _Row:
    """An MLP's consolidation, from a loader whose samples are made as they are asked for."""
    model = nn.Sequential(nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 10)).to(device)
    x, y = torch.randn(784).expand(samples, -1), torch.arange(samples) * 10 // samples
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), 64)

    def consolidate() -> ConsolidationReport:
        optimizer = CSQNOptimizer.auto(torch.optim.Adam(model.parameters()), model=model)
        return optimizer.consolidate(model, loader)

    peak_bytes, report = timing.peak_allocated(consolidate, device), consolidate()
    sizes = {"task_samples": samples, "drawn": report.samples}
    return sizes | {"seconds": report.seconds, "peak_MB": peak_bytes / 1e6}
