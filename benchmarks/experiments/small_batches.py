"""Times a training step under `auto` as the batch gets smaller, for a T5 of 61M weights.

python benchmarks/experiments/small_batches.py

The optimizer's step costs the same for any batch, so its share is largest for the smallest.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor, nn
from transformers import T5Config, T5ForConditionalGeneration

from csqn_bench.micro import rotation

SHAPE = T5Config(
    d_ff=1024,
    num_layers=8,
    num_heads=6,
    feed_forward_proj="gated-gelu",
    decoder_start_token_id=0,
)
"""The layers of flan-t5-small, with the output layer tied to the embedding."""
SAMPLES = 8
LENGTHS = ((128, 32), (32, 8), (16, 4))
"""The tokens of each sample's input, and of its answer."""
ROUNDS = 5


def random_batch(input_length: int, answer_length: int) -> dict[str, Tensor]:
    """Returns the arguments of the model's `forward`."""
    return {
        "input_ids": torch.randint(SHAPE.vocab_size, (SAMPLES, input_length)),
        "labels": torch.randint(SHAPE.vocab_size, (SAMPLES, answer_length)),
    }


def train_step(
    model: nn.Module, optimizer: torch.optim.Optimizer, batch: dict[str, Tensor]
) -> None:
    """Runs forward, backward and the optimizer's step."""
    optimizer.zero_grad()
    model(**batch).loss.backward()
    optimizer.step()


def main() -> None:
    """Prints a line for each size of batch."""
    torch.manual_seed(0)
    model = T5ForConditionalGeneration(SHAPE)
    rivals = rotation.Rivals(model, torch.optim.AdamW, [random_batch(*LENGTHS[-1])])
    print(f"{sum(p.numel() for p in model.parameters()) / 1e6:.0f}M weights, {rivals.ours.backend}")
    for lengths in LENGTHS:
        train = functools.partial(train_step, batch=random_batch(*lengths))
        times = rivals.time(train, {}, ROUNDS)
        ratio = times.auto_training / times.plain_training
        print(f"{lengths} tokens: plainly {times.plain_training:.0f} ms, under auto {ratio:.2f}x")


if __name__ == "__main__":
    main()
