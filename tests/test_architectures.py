"""Real architectures, by outcome: all is covered, nothing is touched, and the old task stays."""

import copy

import pytest
import torch

from architectures import ARCHITECTURES, after_one_task, drifts, loss_of
from support import assert_identical

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

NO_PRODUCTS = ("class_token", "pos_embedding")


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_auto_protects(name):
    case, optimizer = after_one_task(name)
    model, data = case.model, [case.batch(0) for _ in range(8)]

    def surroundings():
        grads = [p.grad for p in model.parameters()]
        modes = [module.training for module in model.modules()]
        return copy.deepcopy((model.state_dict(), grads, modes, torch.get_rng_state()))

    before, params = surroundings(), list(model.parameters())
    report = optimizer.consolidate(model, data, case.loss_fn)
    assert_identical(surroundings(), before)
    assert all(p is q for p, q in zip(model.parameters(), params, strict=True))

    model.zero_grad()
    loss_of(case)(model, data[0]).backward()
    for key, p in model.named_parameters():
        if p.grad is not None and p.grad.abs().max() > 1e-7:
            is_matrix = p.ndim > 1 and not key.endswith(NO_PRODUCTS)
            assert report.coverage[key] in (["basis"] if is_matrix else ["basis", "diagonal"]), key
    ours, theirs = drifts(case, optimizer)
    assert ours < theirs / 2
