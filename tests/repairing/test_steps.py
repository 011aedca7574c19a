"""The gradient steps after the formula: their update against float64, and what they gain."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from csqn_ext import compare, repair
from csqn_ext.repairing import steps
from csqn_ext.repairing.updates import Updater, dither
from repairing.two_tasks import WIDTH, llama, nudged, state, task, texts, trained
from support import assert_identical, assert_near, seeded


def dense_move(gradients, size, rate):
    """Adafactor's second moment is the rank-one matrix with the row and column sums of g²."""
    matrices = [g.double().reshape(len(torch.atleast_1d(g)), -1) for g in gradients]
    move = torch.zeros_like(matrices[0])
    for count, matrix in enumerate(matrices, 1):
        squares = torch.stack(matrices[:count]).square().mean(0)
        moment = squares.sum(1).outer(squares.sum(0)) / squares.sum()
        direction = matrix / moment.sqrt()
        move -= rate * size * direction / max(1, direction.square().mean().sqrt())
    return move.view(gradients[0].shape)


@given(st.integers(0, 99), st.sampled_from([(), (3,), (4, 5), (2, 3, 2)]), st.floats(1e-6, 1e6))
def test_the_update_equals_its_dense_statement_at_any_scale(seed, shape, scale):
    torch.manual_seed(seed)
    gradients = [scale * torch.randn(shape) for _ in range(4)]
    values = torch.zeros(shape)
    updater = Updater(values, values.shape, 0.5, seeded())
    for gradient in gradients:
        updater.step(gradient.clone(), 0.1)
    assert (values - dense_move(gradients, 0.5, 0.1)).abs().max() < 1e-6


def test_added_rows_and_gradients_that_are_zero_or_overflow_move_nothing():
    values = torch.ones(3, 2)
    updater = Updater(values, torch.Size((2, 2)), 1.0, seeded())
    for entry in (0, torch.inf, torch.nan):
        updater.step(torch.full((3, 2), entry), 0.1)
    assert torch.equal(values, torch.ones(3, 2))
    updater.step(torch.ones(3, 2), 0.1)
    assert values[:, 0].tolist() == pytest.approx([0.9, 0.9, 1])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_steps_under_the_rounding_of_16_bits_add_up(dtype):
    values = torch.full((100, 100), 1.5, dtype=dtype)
    size = torch.finfo(dtype).eps / 10
    updater = Updater(values, values.shape, size, seeded())
    for _ in range(10):
        updater.step(torch.ones_like(values), 1.0)
    assert 1.5 - values.double().mean() == pytest.approx(10 * size, rel=0.05)

    exact = torch.tensor([0.0, -1.5, 3.0, 100.0]).repeat(100)
    noisy = exact.clone()
    dither(noisy, dtype, seeded())
    assert_near(noisy.to(dtype).float(), exact, 1e-6)


def deep_pair():
    layers = [nn.Linear(WIDTH, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 3)]
    base = trained(nn.Sequential(*layers), task(0, 16))
    return base, trained(copy.deepcopy(base), task(1, 16))


def test_the_steps_bring_back_more_than_the_formula_on_unseen_samples(monkeypatch):
    base, tuned = deep_pair()
    new, old = task(1, 40), task(0, 40)
    with_steps, without = copy.deepcopy(tuned), copy.deepcopy(tuned)
    repair(with_steps, base, new, old)
    monkeypatch.setattr(steps, "take", lambda *_: None)
    repair(without, base, new, old)
    unseen_new, unseen_old = task(1, 40), task(0, 40)
    drifts = [compare(model, base, unseen_old).drift for model in (with_steps, without)]
    assert drifts[0] < 0.7 * drifts[1]
    assert compare(with_steps, tuned, unseen_new).changed < 0.03


def test_steps_that_do_harm_are_taken_back(monkeypatch):
    base, tuned = deep_pair()
    new, old = task(1), task(0)
    wrecked, without = copy.deepcopy(tuned), copy.deepcopy(tuned)
    monkeypatch.setattr(steps, "RATE", 100.0)
    report = repair(wrecked, base, new, old)
    monkeypatch.setattr(steps, "take", lambda *_: None)
    assert repair(without, base, new, old) == report and report.weight > 0
    assert_identical(state(wrecked), state(without))


def test_the_labels_play_no_part_and_the_users_gradients_stay():
    base, model = deep_pair()
    twin = copy.deepcopy(model)
    new, old = task(1), task(0)
    for param in model.parameters():
        param.grad = torch.ones_like(param)
    repair(model, base, new, old)
    repair(twin, base, *([(x, 0 * y) for x, y in data] for data in (new, old)))
    assert_identical(state(model), state(twin))
    assert all((param.grad == 1).all() for param in model.parameters())


def test_a_batch_without_any_label_is_passed_over():
    base = llama()
    old = texts(0, 10)
    old[1]["labels"].fill_(-100)
    report = repair(nudged(base, 0.02), base, texts(1), old, firmness=30)
    assert report.old_after.drift < report.old_before.drift / 4
