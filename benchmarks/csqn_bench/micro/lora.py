"""`step()` under `auto` on LoRA's adapters, beside plain fused Adam."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import torch

from csqn_ext import CSQNOptimizer

from . import language_model, timing

BLOCKS = 24  # of seven adapters each
CASES = ((64, 8), (256, 8), (576, 16))
"""The model's width, and the adapters' rank."""


def measure(device: torch.device, rounds: int) -> Iterator[list[dict[str, Any]]]:
    yield [_row(width, rank, device, rounds) for width, rank in CASES]


def _row(width: int, rank: int, device: torch.device, rounds: int) -> dict[str, Any]:
    import peft

    base = language_model.network(
        **{"hidden_size": width, "intermediate_size": 8 * width // 3, "vocab_size": 256},
        **{"num_hidden_layers": BLOCKS, "num_attention_heads": 4, "num_key_value_heads": 4},
    )
    model = peft.get_peft_model(base, peft.LoraConfig(r=rank, target_modules="all-linear"))
    trained = [p for p in model.to(device).parameters() if p.requires_grad]
    twins = copy.deepcopy(trained)
    ours = CSQNOptimizer.auto(torch.optim.Adam(trained, 1e-4))
    ids = torch.randint(256, (1, 128), device=device)
    ours.consolidate(model, language_model.old_data(ids), progress=False)
    grads = [torch.randn_like(p) for p in trained]
    for p, twin, grad in zip(trained, twins, grads, strict=True):
        p.grad, twin.grad = grad, grad.clone()
    steps = {"plain": torch.optim.Adam(twins, 1e-4, fused=True).step, "auto": ours.step}
    times = timing.interleaved(steps, device, rounds)
    return {
        "adapters": len(trained) // 2,
        "width": width,
        "rank": rank,
        "adam_step_ms": times["plain"],
        "auto_step_ms": times["auto"],
        "over_fused_adam": times["auto"] / times["plain"],
    }
