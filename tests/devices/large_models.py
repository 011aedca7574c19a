"""Counts the host's waits, and spreads a model over two devices. test_strict_device.py calls it."""

import sys
import warnings
from pathlib import Path

import torch
import torch.nn.functional as F
from peft import LoraConfig, inject_adapter_in_model
from torch import nn

sys.path.insert(0, str(Path(__file__).parents[1]))
import strict

from csqn_ext import CSQNOptimizer, SlowPathWarning
from support import assert_near, seeded

WIDTH = 8


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.both = nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 2 * WIDTH)
        self.down, self.joined = (
            nn.Linear(WIDTH, WIDTH),
            nn.Parameter(torch.randn(2 * WIDTH, WIDTH)),
        )
        self.register_buffer("gain", torch.ones(()))

    def forward(self, x):
        x = x.to(self.gain.device)
        gate, up = self.both(self.norm(x)).chunk(2, -1)
        return x + self.gain * self.down(gate.tanh() * up)


class Sliced(Block):
    def forward(self, x):
        return super().forward(x) + F.linear(x, self.joined[:WIDTH]).tanh()


class Language(nn.Module):
    def __init__(self, depth, vocabulary, block):
        super().__init__()
        self.embedding = nn.Embedding(vocabulary, WIDTH)
        self.blocks = nn.Sequential(*(block() for _ in range(depth)))
        self.head = nn.Linear(WIDTH, vocabulary)

    def forward(self, ids):
        return self.head(self.blocks(self.embedding(ids)))


def loss(model, batch):
    return F.cross_entropy(model(batch[0]).flatten(0, 1), batch[1].flatten())


def build(depth=2, vocabulary=50, block=Block, lora=False):
    torch.manual_seed(0)
    model = Language(depth, vocabulary, block)
    if lora:
        inject_adapter_in_model(LoraConfig(r=2, target_modules=["both", "down"]), model)
    return model


def texts(count, vocabulary, first, last, length=6):
    ids = torch.randint(vocabulary, (count, 2, 4, length), generator=seeded())
    ids[:, 1, 0, 3:] = -100
    return [(x.to(first), y.to(last)) for x, y in ids]


def wrap(model):
    inner = torch.optim.Adam(model.parameters(), 0.01, eps=1e-2, foreach=False)
    return CSQNOptimizer.auto(inner, model=model, directions=2, backend="torch")


def waits(count, depth, vocabulary, length=6, **options):
    """Of a second task's consolidation, which has to merge too."""
    model = build(depth, vocabulary, **options).to(strict.DEVICE)
    optimizer, data = wrap(model), texts(count, vocabulary, strict.DEVICE, strict.DEVICE, length)
    optimizer.consolidate(model, data[:1], loss)
    strict.waits.clear()
    optimizer.consolidate(model, data, loss)
    return len(strict.waits)


def check_waits():
    for options in ({}, {"lora": True}):
        few, many = waits(10, 2, 50, **options), waits(20, 2, 50, **options)
        assert many - few <= 7 * 10 and many <= 10 * 20, (few, many)
        assert waits(10, 6, 50, **options) == few
    assert waits(10, 2, 20_000, length=20) <= waits(10, 2, 50) + 6
    assert waits(10, 2, 50, length=300) == waits(10, 2, 50)  # its rows are sampled
    assert waits(20, 3, 50, block=Sliced) - waits(10, 3, 50, block=Sliced) <= 7 * 10


def penalty_after_two_tasks(first, last, lora):
    model = build(lora=lora).to(first)
    for module in (model.blocks[1], model.head):
        module.to(last)
    optimizer, data = wrap(model), texts(3, 50, first, last)
    for _ in range(2):
        optimizer.consolidate(model, iter(data), loss, keep=4, generator=seeded())
        for batch in data * 2:
            optimizer.zero_grad()
            loss(model, batch).backward()
            optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
    return torch.tensor([optimizer.penalty().item(), optimizer.drift()])


if __name__ == "__main__":
    warnings.simplefilter("error", SlowPathWarning)
    check_waits()
    for name, lora in (("two devices", False), ("LoRA on two devices", True)):
        spread = penalty_after_two_tasks(strict.DEVICE, strict.SECOND, lora)
        assert_near(spread / penalty_after_two_tasks("cpu", "cpu", lora), torch.ones(2), 0.02)
        print(name, flush=True)
