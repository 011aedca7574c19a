"""Shows what Split TinyImageNet gives if only the heads learn after the first task.

python benchmarks/experiments/frozen_trunk.py DATA RUNS OUT

A frozen trunk forgets nothing, so a method that trains it has to beat this. The protocol is the
medium one with a pretrained ResNet-18, and the first task is shared with a sweep's, in RUNS.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from statistics import fmean

import torch
import torch.nn.functional as F
from torch import nn

from csqn_bench import environment, files, first_task, scenarios, sweep, tables, training
from csqn_bench.config import Config
from csqn_bench.configure import configure
from csqn_bench.tasks import Samples, Split

VERSION = 1
RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)


@torch.no_grad()
def features(trunk: nn.Module, split: Split) -> Samples:
    samples = split.load(torch.device("cpu"))
    return Samples(torch.cat([trunk(x) for x, _ in samples.batches(100)]), samples.y)


def fit(head: nn.Module, samples: Samples, config: Config, lr: float) -> None:
    assert isinstance(head, nn.Linear)
    head.reset_parameters()
    optimizer = torch.optim.Adam(head.parameters(), lr)
    for _ in range(config.epochs):
        for x, y in samples.epoch(config.batch_size):
            optimizer.zero_grad()
            F.cross_entropy(head(x), y).backward()
            optimizer.step()


def mean_accuracy(heads: nn.ModuleList, tasks: list[Samples]) -> float:
    right = (head(task.x).argmax(1) == task.y for head, task in zip(heads, tasks, strict=True))
    return round(100 * fmean(float(each.double().mean()) for each in right), 2)


def main(data: Path, runs: Path, out: Path) -> None:
    config = configure("split-tiny-imagenet", "finetune", "medium", trunk="resnet18.a1_in1k")
    scenario = scenarios.build(config, data)
    first = first_task.file(sweep.shared_folder(runs, config), config, training.describe(scenario))
    experiment = training.Experiment(config, scenario, first)
    next(iter(experiment))

    model = experiment.model.eval()
    train, validation, test = (
        [features(model.trunk, getattr(task, name)) for task in scenario.tasks]
        for name in ("train", "validation", "test")
    )
    rows = []
    for lr in RATES:
        torch.manual_seed(config.seed)
        for head, samples in zip(model.heads[1:], train[1:], strict=True):
            fit(head, samples, config, lr)
        scores = mean_accuracy(model.heads, validation), mean_accuracy(model.heads, test)
        rows.append({"lr": lr, "validation ACC": scores[0], "ACC": scores[1]})
    device = experiment.device
    header = {"versions": environment.versions(), "hardware": environment.hardware(device)}
    files.write_json(out / "frozen-trunk.json", {"format_version": VERSION, **header, "rows": rows})
    print(tables.markdown(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("data", "runs", "out"):
        parser.add_argument(name, type=Path)
    main(**vars(parser.parse_args()))
