"""Parameters that are frozen, arrive, grow, leave or are replaced."""

import copy

import pytest
import torch
from torch import nn
from torch.optim import SGD, Adam

from csqn_ext import CSQNOptimizer
from support import (
    after_one_task,
    assert_near,
    batches,
    dense_curvature,
    flat,
    flat_grad,
    mlp,
    penalty_gradient,
    train,
)


def pull(optimizer, params):
    optimizer.zero_grad()
    optimizer.apply_penalty()
    return [p.grad if p.grad is None else p.grad.clone() for p in params]


@pytest.mark.filterwarnings("ignore:.*now train without a penalty")
def test_frozen_and_unreached_parameters(backend):
    model, data = mlp().to(backend.device), batches(device=backend.device)
    model[0].bias.requires_grad_(False)
    model[1].spare = nn.Parameter(torch.ones(2, device=backend.device))
    optimizer = CSQNOptimizer(
        Adam(model.parameters(), weight_decay=0.1), 1.0, rank=3, backend=backend.name
    )
    optimizer.consolidate(model, data)
    assert optimizer.curvature.size == 66 - 7 + 2
    model[2].bias.requires_grad_(False)
    frozen = flat([model[0].bias, model[2].bias])
    for _ in range(2):
        train(model, optimizer, data)
        optimizer.consolidate(model, data)
    assert torch.equal(flat([model[0].bias, model[2].bias]), frozen)
    assert not model[2].bias.requires_grad

    model[0].bias.requires_grad_()
    before = dense_curvature(optimizer)
    optimizer.add_task(torch.zeros(68))
    old = [*range(35), *range(42, 68)]
    assert_near(dense_curvature(optimizer)[old][:, old], before, 1e-7)


@pytest.mark.parametrize("explicit", [False, True])
def test_a_new_head_is_free_until_the_next_consolidation(backend, explicit):
    model, data = mlp().to(backend.device), batches(device=backend.device)
    protect = model[0].parameters() if explicit else None
    optimizer = CSQNOptimizer(
        Adam(model.parameters()), 1.0, rank=3, protect=protect, backend=backend.name
    )
    optimizer.consolidate(model, data)
    model[2] = head = nn.Linear(7, 3).to(backend.device)
    optimizer.add_param_group({"params": head.parameters()})
    train(model, optimizer, data)
    assert pull(optimizer, head.parameters()) == [None, None]
    assert pull(optimizer, model[0].parameters())[0].any()
    optimizer.consolidate(model, data)
    train(model, optimizer, data)
    assert optimizer.curvature.size == (42 if explicit else 90)
    assert (pull(optimizer, head.parameters())[0] is None) == explicit


def grow(model, optimizer, how):
    old, new = model[2], nn.Linear(7, 5).to(model[2].weight.device)
    for small, large in zip(old.parameters(), new.parameters(), strict=True):
        large.data[:3] = small.data
        if how == "in place":
            small.data, small.grad = large.data, None
    if how != "in place":
        model[2] = new
    if how == "replace in group":
        optimizer.param_groups[0]["params"][2:] = new.parameters()
    if how == "add group":
        optimizer.add_param_group({"params": new.parameters()})
    if how == "new optimizer":
        optimizer.optimizer = SGD(reversed(list(model.parameters())), 0.05)


@pytest.mark.parametrize("how", ["in place", "replace in group", "add group", "new optimizer"])
@pytest.mark.filterwarnings("ignore:SGD will diverge")
def test_a_head_that_grows_keeps_its_old_rows_protected(backend, how):
    model, optimizer, data = after_one_task(backend, SGD)
    before, penalty = pull(optimizer, model.parameters()), optimizer.penalty()
    grow(model, optimizer, how)
    assert_near(optimizer.penalty(), penalty, 1e-5)
    model[2].weight.data[3:] += 1
    after = pull(optimizer, model.parameters())
    assert_near(flat(g[: len(b)] for g, b in zip(after, before, strict=True)), flat(before), 1e-5)
    assert not after[2][3:].any()
    optimizer.consolidate(model, data)
    model[2].weight.data[3:] += 1
    assert pull(optimizer, model.parameters())[2][3:].any()


def test_a_head_that_starts_as_a_copy_beside_the_old_one_is_free(backend):
    model, optimizer, _ = after_one_task(backend)
    head = copy.deepcopy(model[2])
    optimizer.add_param_group({"params": head.parameters()})
    assert pull(optimizer, head.parameters()) == [None, None]


def test_parameters_that_leave_count_as_frozen_until_they_return(backend):
    model, optimizer, data = after_one_task(backend)
    params, head = list(model.parameters()), nn.Linear(7, 3).to(backend.device)
    wanted, start = penalty_gradient(optimizer, params), flat(model[2].parameters())
    optimizer.optimizer = Adam([*model[0].parameters(), *head.parameters()])
    with pytest.warns(UserWarning, match="2 protected tensors left"):
        assert_near(flat(pull(optimizer, model[0].parameters())), wanted[:42])
    assert head.weight.grad is None
    train(model, optimizer, data)
    assert torch.equal(flat(model[2].parameters()), start)

    # Through a checkpoint, which cannot point at them, they are found again by their values.
    resumed = CSQNOptimizer(Adam(optimizer.param_groups[0]["params"]), 1.0, backend=backend.name)
    resumed.load_state_dict(optimizer.state_dict())
    resumed.optimizer = Adam(params)
    resumed.zero_grad()
    resumed.apply_penalty()
    optimizer.optimizer = Adam(params)
    assert_near(flat_grad(params), penalty_gradient(optimizer, params))


def test_a_parameter_that_shrinks_is_refused(backend):
    model, optimizer, _ = after_one_task(backend)
    whole, penalty = model[2].weight.data, optimizer.penalty()
    model[2].weight.data = whole[:2]
    with pytest.raises(ValueError, match=r"\(3, 7\).*\(2, 7\)"):
        optimizer.step()
    model[2].weight.data = whole
    assert optimizer.penalty() == penalty


def test_lazy_modules(backend):
    model, data = nn.LazyLinear(3).to(backend.device), batches(device=backend.device)
    optimizer = CSQNOptimizer(SGD(model.parameters()), 1.0, rank=2)
    train(model, optimizer, data)
    optimizer.consolidate(model, data)
    assert optimizer.curvature.size == 18


def test_a_head_that_grows_after_a_resume_keeps_its_protection(backend):
    model, earlier, _ = after_one_task(backend)
    optimizer = CSQNOptimizer(Adam(model.parameters()), 1.0, backend=backend.name)
    optimizer.load_state_dict(earlier.state_dict())
    old, model[2] = model[2], nn.Linear(7, 5).to(backend.device)
    model[2].weight.data[:3], model[2].bias.data[:3] = old.weight.data, old.bias.data
    optimizer.add_param_group({"params": model[2].parameters()})
    assert_near(pull(optimizer, [model[2].weight])[0][:3], pull(earlier, [old.weight])[0])
