"""The table of pointers is kept between steps, and no change behind its back goes unseen."""

import pytest
import torch
from torch import nn

from csqn_ext import CSQNOptimizer
from csqn_ext.kernels.native import records
from support import IMAGE, assert_near, batches, convnet, cross_entropy, flat, seeded

pytestmark = pytest.mark.filterwarnings("ignore:the running statistics")

BASES = [{"rank": 2}, {"base": "eigen", "rank": 0, "directions": 2}]


def new_storage(model, inner):
    for p in model.parameters():
        p.data = p.data.clone()


def new_moments(model, inner):
    for state in inner.state.values():
        state["exp_avg"] = state["exp_avg"] * 2
        state["step"] = state["step"] + 3


def moved_moments(model, inner):
    for state in inner.state.values():
        for tensor in state.values():
            tensor.data = tensor.data * 2


def new_layout(model, inner):
    model.to(memory_format=torch.channels_last)


def new_options(model, inner):
    inner.param_groups[0].update(lr=0.03, betas=(0.5, 0.9), weight_decay=0.1)


def no_state(model, inner):
    inner.state.clear()


def no_gradient(model, inner):
    next(model.parameters()).grad = None


def strided_gradients(model, inner):
    for p in model.parameters():
        p.grad = torch.stack([p.grad, p.grad], -1)[..., 0]


def frozen(model, inner):
    next(model.parameters()).requires_grad_(False).grad = None


def new_group(model, inner):
    inner.add_param_group({"params": [extra := nn.Parameter(torch.ones(2))]})
    model.extra, extra.grad = extra, torch.ones(2)


def run(backend, options, change):
    torch.manual_seed(0)
    model, data = convnet(), batches((6,) * 5, shape=IMAGE)
    inner = torch.optim.Adam(model.parameters(), 0.01, eps=1e-2)
    optimizer = CSQNOptimizer(inner, 1.0, backend=backend, **options)
    optimizer.consolidate(model, data, generator=seeded())
    for step, batch in enumerate(data):
        optimizer.zero_grad()
        cross_entropy(model, batch).backward()
        if step == 3:
            change(model, inner)
        optimizer.step()
    return flat(model.parameters())


@pytest.mark.parametrize("options", BASES, ids=str)
@pytest.mark.parametrize(
    "change",
    [
        *(new_storage, new_moments, moved_moments, new_layout, new_options, new_group),
        *(no_state, no_gradient, strided_gradients, frozen),
    ],
)
def test_a_change_between_steps_is_seen(change, options):
    assert_near(run("native", options, change), run("torch", options, change), 1e-5)


@pytest.mark.parametrize("options", BASES, ids=str)
def test_new_gradients_and_rates_pack_nothing(options, monkeypatch):
    def forbid_packing(model, inner):
        new_options(model, inner)
        monkeypatch.setattr(records, "entry", lambda *_: pytest.fail("the table was packed again"))

    wanted = run("torch", options, new_options)
    assert_near(run("native", options, forbid_packing), wanted, 1e-5)
