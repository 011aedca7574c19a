"""What `auto` costs for a language model of SmolLM2-135M's shape, with random weights."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from . import peak, rotation

SHAPE = {
    "vocab_size": 49152,
    "hidden_size": 576,
    "intermediate_size": 1536,
    "num_hidden_layers": 30,
    "num_attention_heads": 9,
    "num_key_value_heads": 3,
    "tie_word_embeddings": True,
}
BATCH, LENGTH = 4, 128


def network(**changes: int) -> nn.Module:
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(0)
    return LlamaForCausalLM(LlamaConfig(**SHAPE | changes, use_cache=False))


def old_data(ids: Tensor) -> list[dict[str, Tensor]]:
    return [{"input_ids": ids[:1], "labels": ids[:1]}]


def measure(device: torch.device, rounds: int) -> Iterator[list[dict[str, Any]]]:
    """With float32 weights under autocast, and with bfloat16 weights. A device that only emulates
    bfloat16 trains in float32 alone."""
    narrow, rows = peak.has_bfloat16(device), []
    for dtype in (torch.float32, torch.bfloat16)[: 1 + narrow]:
        model = network().to(device, dtype)
        ids = torch.randint(SHAPE["vocab_size"], (BATCH, LENGTH), device=device)
        autocast = narrow and dtype == torch.float32
        train = functools.partial(_train_step, ids=ids, autocast=autocast)
        times = rotation.compare(model, torch.optim.AdamW, old_data(ids), train, rounds)
        weights = str(dtype).removeprefix("torch.") + ", autocast" * autocast
        rows.append({"weights": weights, "tokens": ids.numel(), **times})
    yield rows


def _train_step(
    model: nn.Module, optimizer: torch.optim.Optimizer, ids: Tensor, autocast: bool
) -> None:
    optimizer.zero_grad()
    with torch.autocast(ids.device.type, torch.bfloat16, enabled=autocast):
        loss = model(input_ids=ids, labels=ids).loss
    loss.backward()
    optimizer.step()
