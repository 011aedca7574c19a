"""What `auto` costs for a language model of SmolLM2-135M's shape, with random weights."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from csqn_ext import CSQNOptimizer

from . import timing

SHAPE = {
    "vocab_size": 49152,
    "hidden_size": 576,
    "intermediate_size": 1536,
    "num_hidden_layers": 30,
    "num_attention_heads": 9,
    "num_key_value_heads": 3,
    "tie_word_embeddings": True,
}
BATCH, LENGTH = 16, 128


def measure(device: torch.device, rounds: int) -> Iterator[list[dict[str, Any]]]:
    """A whole step is the sum of two times: forward and backward, and the optimizer's."""
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(0)
    model = LlamaForCausalLM(LlamaConfig(**SHAPE)).to(device)
    ids = torch.randint(SHAPE["vocab_size"], (BATCH, LENGTH), device=device)
    optimizer = CSQNOptimizer.auto(torch.optim.AdamW(model.parameters(), 1e-5))
    optimizer.consolidate(model, [{"input_ids": ids[:1], "labels": ids[:1]}], progress=False)
    contenders: dict[str, Callable[[], object]] = {
        "forward and backward": functools.partial(_backward, model, ids),
        "AdamW": torch.optim.AdamW(model.parameters(), 1e-5).step,
        "fused AdamW": torch.optim.AdamW(model.parameters(), 1e-5, fused=True).step,
        "auto": optimizer.step,
    }
    times = timing.interleaved(contenders, device, rounds)
    passes = times.pop("forward and backward")
    yield [
        {
            "optimizer": name,
            "tokens": ids.numel(),
            "passes_ms": passes,
            "step_ms": ms,
            "whole_over_adamw": (passes + ms) / (passes + times["AdamW"]),
        }
        for name, ms in times.items()
    ]


def _backward(model: nn.Module, ids: Tensor) -> None:
    model.zero_grad()
    model(input_ids=ids, labels=ids, use_cache=False).loss.backward()
