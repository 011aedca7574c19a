"""Merges copies of one MLP that were fine-tuned apart, each on digits at its own rotation.

python benchmarks/experiments/merging.py DATA OUT
"""

from __future__ import annotations

import argparse
import copy
import functools
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from csqn_bench import environment, files, scenarios, tables
from csqn_bench.configure import configure
from csqn_bench.tasks import Samples
from csqn_ext import CSQNOptimizer, merge

VERSION = 1
SEEDS, BATCH, CURVATURE_SAMPLES = 3, 128, 2048
DAMPINGS = (1e-2, 1e-1, 1e0)
CURVATURES: dict[str, dict[str, Any]] = {
    "Fisher-weighted averaging": {"rank": 0, "fisher": "exact"},
    "SR1 (20)": {},
    "Nyström (20)": {"method": "nystrom"},
    "Kronecker (0)": {"base": "kronecker", "rank": 0},
}
CPU = torch.device("cpu")


def trained(model: nn.Module, samples: Samples) -> nn.Module:
    adam = torch.optim.Adam((model := copy.deepcopy(model).train()).parameters(), fused=True)
    for x, y in samples.epoch(BATCH):
        adam.zero_grad()
        F.cross_entropy(model(x), y).backward()
        adam.step()
    return model.eval()


@torch.no_grad()
def accuracy(model: nn.Module, parts: list[Samples]) -> float:
    return 100 * fmean((model(s.x).argmax(1) == s.y).double().mean().item() for s in parts)


def main(data: Path, out: Path) -> None:
    """The start is trained on upright digits, and the copies on 30°, 60° and 90°."""
    config = configure("rotated-mnist", "finetune", "short", tasks=4, angle=30.0)
    scenario = scenarios.build(config, data)
    upright, *tasks = scenario.tasks
    train, validation, test = (
        [getattr(task, name).load(CPU) for task in tasks]
        for name in ("train", "validation", "test")
    )
    scores: dict[str, list[float]] = {name: [] for name in ("plain averaging", *CURVATURES)}
    chosen: dict[str, float] = {}
    for seed in range(SEEDS):
        torch.manual_seed(seed)
        merged = trained(scenario.network(), upright.train.load(CPU))
        copies = [trained(merged, samples) for samples in train]
        for p, *values in zip(*(model.parameters() for model in (merged, *copies)), strict=True):
            p.data = torch.stack(values).detach().mean(0)
        scores["plain averaging"].append(accuracy(merged, test))

        for name, options in CURVATURES.items():
            optimizers = [
                CSQNOptimizer(torch.optim.SGD(model.parameters()), 0, **options) for model in copies
            ]
            for optimizer, model, samples in zip(optimizers, copies, train, strict=True):
                optimizer.consolidate(model, samples.draw(CURVATURE_SAMPLES).batches(BATCH))
            score = functools.partial(merged_accuracy, optimizers, merged)
            if name not in chosen:
                chosen[name] = max(DAMPINGS, key=functools.partial(score, validation))
            scores[name].append(score(test, chosen[name]))

    rows: list[dict[str, Any]] = [
        {
            "method": name,
            "damping": chosen.get(name),
            "acc": acc,
            "mean": fmean(acc),
            "std": stdev(acc),
        }
        for name, acc in scores.items()
    ]
    header = {"versions": environment.versions(), "hardware": environment.hardware(CPU)}
    files.write_json(out / "merging.json", {"format_version": VERSION, **header, "rows": rows})
    print(tables.markdown(rows))


def merged_accuracy(
    optimizers: list[CSQNOptimizer], model: nn.Module, parts: list[Samples], damping: float
) -> float:
    merge(optimizers, model.parameters(), damping=damping)
    return accuracy(model, parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    main(**vars(parser.parse_args()))
