"""Real processes on gloo over loopback. worker.py holds the checks."""

import functools
import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import set_state_dict

from csqn_ext import CSQNOptimizer
from distributed.launching import assert_passed, torchrun
from support import ROOT, assert_near, flat, train

pytestmark = pytest.mark.slow

BOTH = ("same_curvature", "same_steps", "failure_on_one_rank", "memory_and_traffic", "checkpoints")
CHECKS = [f"{kind}:{name}" for name in BOTH for kind in ("ddp", "fsdp")]
CHECKS += [
    "fsdp:float32_differences_match_exact_products",
    "fsdp:refusals",
    "ddp:auto_keeps_the_replicas_alike",
]
PLAN = {
    2: [*CHECKS, "fsdp:released_state_dict"],
    3: CHECKS,
    1: ["ddp:checkpoints", "fsdp:checkpoints"],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("distributed")


@functools.cache
def launch(world, folder):
    """Each launch loads the checkpoints of those before it in PLAN."""
    if world != 2:
        launch({3: 2, 1: 3}[world], folder)
    return torchrun(world, Path(__file__).with_name("worker.py"), folder, *PLAN[world])


@pytest.mark.parametrize(("world", "check"), [(w, check) for w in PLAN for check in PLAN[w]])
def test_on_every_rank(world, check, folder):
    assert_passed(check, "worker", world, folder, launch(world, folder))


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_sharded_checkpoint_converts_for_a_plain_model(folder):
    launch(2, folder)
    dcp_to_torch_save(saved := folder / "fsdp-torch.float32-2", folder / "converted.pt")
    state = torch.load(folder / "converted.pt", weights_only=True)
    model = nn.Sequential(nn.Linear(5, 7), nn.Tanh(), nn.Linear(7, 2), nn.Tanh(), nn.Linear(2, 3))
    optimizer = CSQNOptimizer(torch.optim.Adam(model.parameters()), 1.0)
    set_state_dict(
        model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    weights, penalty, data = torch.load(saved / "outcome.pt")
    train(model, optimizer, data)
    assert_near(flat(model.parameters()), weights)
    assert_near(optimizer.penalty(), penalty, 1e-3)


def test_the_example_goes_on_at_another_world_size(tmp_path):
    for world, task in ((2, 1), (1, 2)):
        done = torchrun(world, ROOT / "examples" / "distributed.py", "fsdp", tmp_path)
        assert done.returncode == 0, done.stderr[:6000]
        assert float(re.search(rf"task {task}: penalty (\S+),", done.stdout)[1]) > 0
