"""What makes longer runs affordable and fair: a common first task, a pretrained trunk, and a
convolution that skips its padding."""

import contextlib
import shutil
from dataclasses import replace

import pytest
import timm
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from bench.runs import narrow_network, tiny
from csqn_bench import first_task, methods, models, report, runner, scenarios, sweep, training
from csqn_bench.errors import BenchError
from csqn_bench.padding import SkipPadding
from support import FIXTURES, assert_identical


def after(tasks, config, root, first=None):
    experiment = training.Experiment(config, scenarios.build(config, root), first)
    for _ in zip(range(tasks), experiment, strict=False):
        pass
    return experiment


@pytest.mark.parametrize("method", ["auto", "csqn-s", "der++", "gpm"])
def test_every_method_and_rate_starts_from_the_same_first_task(method, root):
    plain = after(1, tiny(method="finetune", lr=1e-3), root)
    other = after(1, tiny(method=method, lr=0.05, first_lr=1e-3), root)
    assert_identical(other.model.state_dict(), plain.model.state_dict())


def test_a_stored_first_task_changes_no_bit_and_counts_its_time(root, tmp_path, monkeypatch):
    config, path = tiny(first_lr=1e-3), tmp_path / "first.pt"
    alone = after(3, config, root)
    after(1, tiny(method="finetune", first_lr=1e-3), root, path)
    torch.save(torch.load(path) | {"time": {"seconds": 1e6, "cpu_seconds": 2e6}}, path)
    heads, step = [], methods.Method.train_step
    monkeypatch.setattr(methods.Method, "train_step", lambda *a: (heads.append(a[3]), step(*a)))
    shared = after(3, config, root, path)
    assert_identical(shared.model.state_dict(), alone.model.state_dict())
    assert len(heads) == 4  # two steps for each of the later tasks
    assert shared.time["cpu_seconds"] > 2e6


def test_only_runs_with_the_same_first_task_share_it(tmp_path):
    config, data = tiny(first_lr=1e-3), {"train": [16]}
    path = first_task.file(tmp_path, config, data)
    assert first_task.file(tmp_path, replace(config, method="er", lr=1.0), data) == path
    changes = {"seed": 1, "first_lr": 0.1, "epochs": 2, "trunk": "x", "scenario": "vision"}
    others = [
        first_task.file(tmp_path, replace(config, **{k: v}), data) for k, v in changes.items()
    ]
    assert path not in [*others, first_task.file(tmp_path, config, {"train": [8]})]


def test_first_task_version_1_loads(tmp_path):
    path, model = shutil.copy(FIXTURES / "first-task-v1.pt", tmp_path / "a.pt"), narrow_network()
    assert first_task.share(path, model, pytest.fail).keys() == {"seconds", "cpu_seconds"}
    assert_identical(model.state_dict(), torch.load(path)["model"])
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(BenchError, match="damaged"):
        first_task.share(path, model, pytest.fail)


@pytest.mark.parametrize("size", [32, 20, 64])
def test_skipping_the_padding_keeps_a_resnets_outputs_and_gradients(size):
    model, x = models.resnet18().double().eval(), torch.randn(2, 3, size, size).double()
    found, operations = [], []
    for context in (contextlib.nullcontext, SkipPadding):
        with FlopCounterMode(display=False) as counter, context():
            logits = model(x)
        found.append((logits, torch.autograd.grad(logits.square().sum(), [*model.parameters()])))
        operations.append(counter.get_total_flops())
    torch.testing.assert_close(*found, rtol=1e-10, atol=1e-12)
    assert (operations[1] < operations[0]) == (size < 64)


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 1), (2, 2), (3, 3)], ids=str)
@pytest.mark.parametrize(
    "options",
    [{}, {"stride": 2}, {"stride": (2, 1)}, {"groups": 2}, {"padding": 2}, {"padding": "same"}],
    ids=str,
)
def test_skipping_the_padding_keeps_any_convolution(shape, options):
    layer = nn.Conv2d(4, 6, 3, **{"padding": 1} | options).double()
    x = torch.randn(3, 4, *shape).double()
    with SkipPadding():
        found = layer(x)
    torch.testing.assert_close(found, layer(x))


@pytest.fixture
def published(monkeypatch):
    """A small model of timm stands for the one that would be downloaded."""
    create = timm.create_model
    weights = create("test_resnet", num_classes=0).state_dict()

    def download(name, pretrained, **options):
        model = create(name, **options)
        if pretrained and name == "test_resnet":
            model.load_state_dict(weights)
        return model

    monkeypatch.setattr(timm, "create_model", download)
    return weights


def test_a_pretrained_trunk_is_loaded_and_its_runs_stand_apart(published, root, tmp_path):
    config = tiny("split-tiny-imagenet", "auto", tasks=2, trunk="timm/test_resnet")
    assert_identical(after(0, config, root).model.trunk.state_dict(), published)
    folder = sweep.folder(tmp_path, config)
    assert folder != sweep.folder(tmp_path, replace(config, trunk=None))
    runner.run(config, root, folder)
    text = report.write(tmp_path, tmp_path)
    assert "custom protocol, pretrained" in text and "has seen them" in text


@pytest.mark.parametrize(
    ("scenario", "trunk", "message"),
    [
        ("vision", "test_resnet", "does not apply to vision"),
        ("split-cifar", "resnet_18", "resnet_18 cannot be loaded"),
        ("split-cifar", "vit_tiny_patch16_224", "does not take 32 × 32"),
    ],
)
def test_a_trunk_that_cannot_serve(scenario, trunk, message, published, root):
    with pytest.raises(BenchError, match=message):
        after(0, tiny(scenario, tasks=2, trunk=trunk), root)
