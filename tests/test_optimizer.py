"""Being a torch.optim.Optimizer, in the loops that people write."""

import copy
import functools
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.optim import LBFGS, SGD, Adam, lr_scheduler

from csqn_ext import CSQNOptimizer, SlowPathWarning
from support import (
    after_one_task,
    assert_identical,
    assert_near,
    batches,
    cross_entropy,
    dense_curvature,
    flat,
    flat_grad,
    mlp,
    penalty_gradient,
    snapshot,
    train,
)


def with_penalty(optimizer):
    """A loss function that holds the optimizer's present penalty, for a plain optimizer."""
    matrix, anchor = dense_curvature(optimizer), optimizer.curvature.anchor.clone()

    def loss_fn(model, batch):
        d = torch.cat([p.reshape(-1) for p in model.parameters()]) - anchor
        return cross_entropy(model, batch) + optimizer.strength / 2 * d @ matrix.to(d) @ d

    return loss_fn


def test_before_the_first_task_it_is_the_inner_optimizer(backend):
    model, data = mlp().to(backend.device), batches(device=backend.device)
    twin = copy.deepcopy(model)
    optimizer = CSQNOptimizer(Adam(model.parameters()), 1e4, backend=backend.name)
    optimizer.apply_penalty()
    train(model, optimizer, data)
    train(twin, Adam(twin.parameters()), data)
    assert_identical(model.state_dict(), twin.state_dict())
    assert optimizer.penalty().shape == () and optimizer.penalty() == 0
    assert (optimizer.curvature.rank, optimizer.curvature.nbytes) == (0, 0)


OTHERS = ["Adadelta", "Adafactor", "Adagrad", "Adamax", "ASGD", "NAdam", "RAdam", "Rprop", "SGD"]


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.filterwarnings("ignore:SGD will diverge")
def test_torchs_other_optimizers_and_their_reset(backend, name):
    kind = getattr(torch.optim, name)
    model, optimizer, data = after_one_task(backend, kind)
    optimizer.consolidate(model, data, reset_optimizer=True)
    twin, start = copy.deepcopy(model), flat(model.parameters())
    train(twin, kind(twin.parameters(), lr=0.05), data, with_penalty(optimizer))
    train(model, optimizer, data)
    assert_near(flat(model.parameters()) - start, flat(twin.parameters()) - start, 1e-3)


@pytest.mark.parametrize(
    "kind",
    [Adam, torch.optim.NAdam, functools.partial(LBFGS, max_iter=4, line_search_fn="strong_wolfe")],
)
def test_closures(backend, kind):
    model, optimizer, data = after_one_task(backend)
    twin, start = copy.deepcopy(model), flat(model.parameters())
    optimizer.optimizer = kind(model.parameters(), lr=0.1)

    def run(model, optimizer, loss_fn):
        def closure():
            model.zero_grad(set_to_none=False)
            (loss := loss_fn(model, data[0])).backward()
            return loss

        with torch.no_grad():
            return optimizer.step(closure), optimizer.step(closure)

    own_loss = cross_entropy(model, data[0])
    run(twin, kind(twin.parameters(), lr=0.1), with_penalty(optimizer))
    assert run(model, optimizer, cross_entropy)[0] == own_loss
    assert_near(flat(model.parameters()) - start, flat(twin.parameters()) - start, 2e-3)


def test_accumulation_and_clipping(backend):
    model, optimizer, data = after_one_task(backend, SGD)
    params = list(model.parameters())
    for _ in range(2):
        optimizer.zero_grad()
        for batch in data:
            cross_entropy(model, batch).backward()
        total, start = flat_grad(params) + penalty_gradient(optimizer, params), flat(params)
        optimizer.apply_penalty()
        optimizer.apply_penalty()
        assert_near(flat_grad(params), total)
        nn.utils.clip_grad_norm_(params, 0.1)
        optimizer.step()
        assert_near(start - flat(params), 0.05 * 0.1 * total / total.norm(), 1e-3)


@pytest.mark.parametrize("clear", ["none", "zeros", "optimizer", "not"])
@pytest.mark.parametrize("apply_again", [False, True])
def test_the_penalty_enters_once_after_a_step_that_was_left_out(backend, clear, apply_again):
    model, optimizer, data = after_one_task(backend, SGD)
    params = list(model.parameters())
    optimizer.zero_grad()
    cross_entropy(model, data[0]).backward()
    total, start = flat_grad(params) + penalty_gradient(optimizer, params), flat(params)
    optimizer.zero_grad()
    optimizer.apply_penalty()
    if clear != "not":
        (optimizer if clear == "optimizer" else model).zero_grad(set_to_none=clear != "zeros")
    cross_entropy(model, data[0]).backward()
    if apply_again:
        optimizer.apply_penalty()
    optimizer.step()
    assert_near(start - flat(params), 0.05 * total)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("clip", [False, True])
def test_grad_scaler(backend, fused, clip):
    model, optimizer, data = after_one_task(backend, functools.partial(Adam, fused=fused))
    twin, plain = copy.deepcopy((model, optimizer))
    scaler = torch.amp.GradScaler(backend.device, init_scale=1024)

    def scaled_step(batch, factor):
        model.zero_grad()
        scaler.scale(cross_entropy(model, batch) * factor).backward()
        if clip:
            scaler.unscale_(optimizer)
            optimizer.apply_penalty()
        scaler.step(optimizer)
        scaler.update()

    for batch in data:
        before = snapshot(model, optimizer)
        scaled_step(batch, float("inf"))
        assert_identical(snapshot(model, optimizer), before)
        scaled_step(batch, 1)
    train(twin, plain, data)
    assert_near(flat(model.parameters()), flat(twin.parameters()), 1e-5)


def test_autocast_does_not_lower_the_penalty(backend):
    model, optimizer, data = after_one_task(backend)
    params, penalty = list(model.parameters()), optimizer.penalty()
    optimizer.zero_grad()
    exact = copy.deepcopy((model, optimizer))
    with torch.autocast(backend.device, torch.bfloat16):
        assert optimizer.penalty() == penalty
        optimizer.apply_penalty()
        assert_near(flat_grad(params), penalty_gradient(optimizer, params), 1e-5)
        optimizer.consolidate(model, data)
    exact[1].consolidate(exact[0], data)
    assert_near(optimizer.curvature.diagonal, exact[1].curvature.diagonal, 0.05)


def test_a_bfloat16_model(backend):
    model, optimizer, _ = after_one_task(backend, dtype=torch.bfloat16)
    assert optimizer.curvature.diagonal.dtype == torch.float32 and optimizer.curvature.rank > 0
    optimizer.zero_grad()
    optimizer.apply_penalty()
    params = list(model.parameters())
    assert_near(flat_grad(params), penalty_gradient(optimizer, params), 1e-2)


@pytest.mark.filterwarnings("error:Dynamo does not know")
def test_a_compiled_model(backend):
    def run(wrap):
        torch.manual_seed(0)
        model, data = wrap(mlp().to(backend.device)), batches((8, 8), device=backend.device)
        optimizer = CSQNOptimizer(Adam(model.parameters(), 0.05), 3.0, rank=3, backend=backend.name)
        report = optimizer.consolidate(model, data)
        train(model, optimizer, data)
        assert not report.notes
        torch.compile(optimizer.step, backend="eager")()
        return flat(model.parameters())

    assert_near(run(functools.partial(torch.compile, backend="aot_eager")), run(lambda m: m), 1e-5)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_copies_go_on_alike_and_apart(backend, clone):
    model, optimizer, data = after_one_task(backend)
    lr_scheduler.StepLR(optimizer, 5)
    other = clone((model, optimizer))
    train(model, optimizer, data)
    assert not torch.equal(flat(model.parameters()), flat(other[0].parameters()))
    train(*other, data)
    assert_identical(snapshot(*other), snapshot(model, optimizer))


@pytest.mark.parametrize("on_inner", [False, True])
def test_schedulers(backend, on_inner):
    model, optimizer, data = after_one_task(backend)
    twin = copy.deepcopy(model)
    optimizer.optimizer, plain = Adam(model.parameters()), Adam(twin.parameters())
    owners = optimizer.optimizer if on_inner else optimizer, plain
    schedulers = [lr_scheduler.OneCycleLR(owner, 0.1, total_steps=5) for owner in owners]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for batch in data:
            train(twin, plain, [batch], with_penalty(optimizer))
            train(model, optimizer, [batch])
            for scheduler in schedulers:
                scheduler.step()
    assert_near(flat(model.parameters()), flat(twin.parameters()), 1e-5)


def test_hooks(backend):
    model, optimizer, data = after_one_task(backend)
    calls = []
    for name in ("step", "state_dict", "load_state_dict"):
        for when in ("pre", "post"):
            register = getattr(optimizer, f"register_{name}_{when}_hook")
            register(lambda *_, label=f"{when} {name}": calls.append(label))
    train(model, optimizer, data[:1])
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == [
        f"{w} {n}" for n in ("step", "state_dict", "load_state_dict") for w in ("pre", "post")
    ]


@pytest.mark.filterwarnings("ignore::csqn_ext.SlowPathWarning")
def test_a_hook_of_the_inner_optimizer_sees_the_penalty(backend):
    model, optimizer, _ = after_one_task(backend)
    params, seen = list(model.parameters()), []
    optimizer.optimizer.register_step_pre_hook(lambda *_: seen.append(flat_grad(params)))
    optimizer.zero_grad()
    wanted = penalty_gradient(optimizer, params)
    optimizer.step()
    assert_near(torch.cat(seen), wanted)


def test_a_subclass_keeps_its_own_step_and_methods(backend):
    class Halving(SGD):
        def step(self):
            super().step()
            self.param_groups[0]["lr"] /= 2

        def rate(self):
            return self.param_groups[0]["lr"]

    assert after_one_task(backend, Halving)[1].rate() == 0.05 / 64


def test_sparse_gradients(backend):
    model = nn.Sequential(nn.Embedding(9, 3, sparse=True)).to(backend.device)
    data = [
        (torch.tensor([1, 2, 2]).to(backend.device), torch.tensor([0, 1, 2]).to(backend.device))
    ]
    optimizer = CSQNOptimizer(SGD(model.parameters(), 0.5), 3.0, rank=2, backend=backend.name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SlowPathWarning)
        optimizer.consolidate(model, data)
        twin = copy.deepcopy(model)
        train(twin, SGD(twin.parameters(), 0.5), data * 3, with_penalty(optimizer))
        train(model, optimizer, data * 3)
    assert_near(flat(model.parameters()), flat(twin.parameters()), 1e-5)


def test_the_report_shows_the_penalty_that_the_task_ended_with(backend):
    model, optimizer, data = after_one_task(backend)
    penalty = optimizer.penalty().item()
    assert optimizer.consolidate(model, data).penalty == penalty > 0
    assert optimizer.penalty() == 0


def test_probes_follow_the_global_seed_and_differ_between_tasks(backend):
    def factors(seed):
        torch.manual_seed(0)
        model, optimizer, data = after_one_task(backend)
        torch.manual_seed(seed)
        optimizer.consolidate(model, data), optimizer.consolidate(model, data)
        return [block.values.abs().sum().item() for block in optimizer.curvature.blocks[1:]]

    assert factors(1) == factors(1) != factors(2)
    assert len(set(factors(1))) == 2


class TwoSteps(torch.optim.Optimizer):
    """Looks ahead along the gradient, then steps from where it was, as SAM does."""

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    def first_step(self):
        for p in self.param_groups[0]["params"]:
            self.state[p]["home"], p.data = p.data, p.data + 0.1 * p.grad
        self.zero_grad()

    def second_step(self):
        for p in self.param_groups[0]["params"]:
            p.data = self.state[p]["home"] - self.defaults["lr"] * p.grad

    def step(self, closure):
        self.first_step(), closure(), self.second_step()


@pytest.mark.parametrize("with_closure", [False, True])
def test_both_gradients_of_a_two_step_optimizer_hold_the_penalty(backend, with_closure):
    model, optimizer, data = after_one_task(backend)
    twin, loss = copy.deepcopy(model), with_penalty(optimizer)
    optimizer.optimizer, plain = TwoSteps(model.parameters(), 0.1), TwoSteps(twin.parameters(), 0.1)
    for stepper, backward in (
        (plain, lambda: loss(twin, data[0]).backward()),
        (optimizer, lambda: cross_entropy(model, data[0]).backward()),
    ):
        stepper.zero_grad(), backward()
        if with_closure:
            stepper.step(backward)
        else:
            stepper.first_step(), backward(), stepper.second_step()
    assert_near(flat(model.parameters()), flat(twin.parameters()), 1e-5)
