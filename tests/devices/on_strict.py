"""Runs each configuration on the strict device and on the CPU. test_strict_device.py calls it."""

import sys
import warnings
from pathlib import Path

import torch
from torch import nn

sys.path.insert(0, str(Path(__file__).parents[1]))
import strict

from csqn_ext import CSQNOptimizer
from support import assert_near, batches, cross_entropy, seeded, train

CASES = {
    "auto": {"base": "eigen", "rank": 0, "directions": 2, "hold_statistics": True},
    "auto with a budget": {"base": "eigen", "rank": 0, "max_drift": 0.01},
    "eigen with nystrom": {"base": "eigen", "method": "nystrom", "reduction": "fold"},
    "kronecker with nystrom": {"base": "kronecker", "method": "nystrom", "reduction": "ct"},
    "sr1": {"reduction": "btree", "storage": torch.int8},
    "bfgs by differences": {"method": "bfgs", "strategy": "differences"},
    "by vmap": {"strategy": "vmap"},
    "by the quickest strategy": {"strategy": "auto", "method": "bfgs", "sizes": (600,) * 7},
    "per sample": {"fisher": "sample", "rank": 0},
    "exact": {"fisher": "exact", "rank": 0},
}


def run(device, max_drift=None, strategy="graph", sizes=(8, 8), **options):
    torch.manual_seed(0)
    layers = nn.Linear(5, 12), nn.LayerNorm(12), nn.Tanh(), nn.Linear(12, 3)
    model, data = nn.Sequential(*layers).to(device), batches(sizes, device=device)
    inner = torch.optim.Adam(model.parameters(), 0.01, eps=1e-2, foreach=False)
    optimizer = CSQNOptimizer(inner, 1.0, **{"rank": 2, "backend": "torch", **options})
    for _ in range(2):
        given = {"generator": seeded(), "max_drift": max_drift, "strategy": strategy}
        optimizer.consolidate(model, data, **given)
        train(model, optimizer, data[:2] * 2)
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.step()
    cross_entropy(model, data[0]).backward()
    strict.waits.clear()
    optimizer.step()
    assert max_drift or not strict.waits, strict.waits
    return optimizer.penalty().cpu()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, options in CASES.items():
        assert_near(run(strict.DEVICE, **options), run("cpu", **options), 0.02)
        print(name, flush=True)
