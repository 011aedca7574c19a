import pytest
import torch

from csqn_ext import CSQNOptimizer, tune_strength
from support import after_one_task, assert_identical, batches, cross_entropy, mlp, snapshot, train


def test_finds_the_strongest_value_within_the_margin_and_restores_everything(backend):
    model, optimizer, _ = after_one_task(backend)
    data, starts = batches(device=backend.device), []
    before = snapshot(model, optimizer)

    def trial():
        starts.append((snapshot(model, optimizer.optimizer), torch.rand(1)))
        train(model, optimizer, data * 4)
        optimizer.param_groups[0]["lr"] /= 2
        return -sum(cross_entropy(model, batch).item() for batch in data)

    grid = [10.0**power for power in range(-2, 6)]
    report = tune_strength(optimizer, model, trial, margin=0.5, strengths=grid)
    assert (
        report.scores[report.strength]
        >= report.scores[0] - 0.5
        > report.scores[10 * report.strength]
    )
    assert optimizer.strength == report.strength and len(starts) <= 5
    for start in starts:
        assert_identical(start, starts[0])
    optimizer.strength = 3.0
    assert_identical(snapshot(model, optimizer), before)


def test_an_error_in_a_trial_restores_too(backend):
    model, optimizer, data = after_one_task(backend)
    before = snapshot(model, optimizer)

    def trial():
        train(model, optimizer, data)
        optimizer.consolidate(model, data)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tune_strength(optimizer, model, trial, margin=1)
    assert_identical(snapshot(model, optimizer), before)


def test_refusals(backend):
    model, optimizer, _ = after_one_task(backend)
    with pytest.raises(ValueError, match="Widen the margin"):
        tune_strength(optimizer, model, lambda: float("nan") if optimizer.strength else 1, margin=1)
    with pytest.raises(ValueError, match="margin"):
        tune_strength(optimizer, model, lambda: 1, margin=-1)
    with pytest.raises(ValueError, match="before the first task"):
        tune_strength(CSQNOptimizer(torch.optim.SGD(mlp().parameters()), 1), model, float, margin=1)
    assert optimizer.strength == 3
