"""`CSQNOptimizer.auto`, by what a user sees: the old task survives, and nothing is said in vain."""

import copy
import gc
import io
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import SGD, Adam

from csqn_ext import CSQNOptimizer
from outcomes import accuracy, classifier, clusters, unprotected_copy
from support import FIXTURES, assert_identical, assert_near, batches, flat, mlp, train

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("epochs", [10, 300], ids=["learning", "sure"])
def test_the_old_task_survives_and_the_new_one_is_learned(epochs):
    torch.manual_seed(1)
    model, old, new = classifier(), clusters(), clusters()
    optimizer = CSQNOptimizer.auto(Adam(model.parameters(), 0.01))
    train(model, optimizer, old * epochs)
    optimizer.consolidate(model, old)
    plain = unprotected_copy(model, new * 40, 0.01)
    train(model, optimizer, new * 40)
    assert accuracy(plain, old) < 0.95
    assert accuracy(model, old) > 0.99 and accuracy(model, new) > 0.95


@pytest.mark.parametrize("options", [{}, {"base": "kronecker"}, {"fisher": "exact"}], ids=str)
def test_the_other_bases_warn_of_a_sure_model(options):
    model, old = classifier(), clusters(noise=0.1)
    train(model, Adam(model.parameters(), 0.05), old * 40)
    with pytest.warns(UserWarning, match="sure of its answers.*auto"):
        CSQNOptimizer(Adam(model.parameters()), 1.0, rank=0, **options).consolidate(model, old)


def normalized(affine=True, **options):
    model, old = classifier(nn.BatchNorm1d(32, affine=affine)), clusters()
    optimizer = CSQNOptimizer.auto(Adam(model.parameters(), 0.01), **options)
    train(model, optimizer, old * 10)
    optimizer.consolidate(model, old)
    return model, optimizer, old


def statistics_move(model):
    before = model[1].running_mean.clone()
    model.train()(torch.randn(8, 16) + 3)
    assert model[1].training
    return not torch.equal(model[1].running_mean, before)


def test_statistics_are_used_and_kept_in_train_mode():
    model, optimizer, old = normalized()
    buffers = copy.deepcopy(list(model.buffers()))
    assert torch.equal(model.train()(old[0][0]), model.eval()(old[0][0]))
    for _ in range(2):
        train(model.train(), optimizer, (new := clusters(3.0)) * 10)
        optimizer.consolidate(model, new)
    assert_identical(list(model.buffers()), buffers)
    assert accuracy(model, old) > 0.9


def test_statistics_that_drift_get_one_warning():
    model, optimizer, _ = normalized(hold_statistics=False)
    train(model.eval(), optimizer, clusters(3.0))
    with pytest.warns(UserWarning, match="BatchNorm1d.*hold_statistics=True") as caught:
        train(model.train(), optimizer, clusters(3.0))
    assert len(caught) == 1


@pytest.mark.parametrize("affine", [True, False])
def test_statistics_are_held_after_a_resume(affine):
    model, optimizer, _ = normalized(affine)
    torch.save(optimizer.state_dict(), stream := io.BytesIO())
    other = classifier(nn.BatchNorm1d(32, affine=affine))
    resumed = CSQNOptimizer(Adam(other.parameters()), 1.0)
    resumed.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    assert not statistics_move(other)
    copied = pickle.loads(pickle.dumps((optimizer, model)))
    assert not statistics_move(copied[1])


def test_only_this_optimizers_model_is_held_and_only_while_it_lives():
    model, optimizer, _ = normalized()
    assert b"csqn" not in pickle.dumps(model)
    assert statistics_move(copy.deepcopy(model)) and not statistics_move(model)
    del optimizer
    gc.collect()
    assert statistics_move(model)


def test_a_layer_of_a_later_task_learns_its_statistics_first():
    model = nn.ModuleList(classifier(nn.BatchNorm1d(32)) for _ in range(2))
    optimizer = CSQNOptimizer.auto(Adam(model.parameters()))
    optimizer.consolidate(model, clusters(), lambda m, b: F.cross_entropy(m[0](b[0]), b[1]))
    assert [statistics_move(part) for part in model] == [False, True]


@pytest.mark.filterwarnings("ignore")
def test_a_model_that_was_compiled_before_is_held_too():
    model = classifier(nn.BatchNorm1d(32))
    compiled = torch.compile(model, backend="eager")
    optimizer = CSQNOptimizer.auto(Adam(model.parameters()))
    train(compiled, optimizer, data := clusters())
    optimizer.consolidate(compiled, data)
    buffers = copy.deepcopy(list(model.buffers()))
    train(compiled, optimizer, data)
    assert_identical(list(model.buffers()), buffers)


def test_the_report_names_how_each_parameter_is_covered():
    model = nn.Sequential(nn.Linear(5, 4), nn.LayerNorm(4), nn.Linear(4, 3), nn.Linear(3, 3, False))
    for base, matrices in (("eigen", "basis"), ("kronecker", "factors"), ("diagonal", "diagonal")):
        protect = [*model[:2].parameters(), model[3].weight]
        optimizer = CSQNOptimizer(Adam(model.parameters()), 1.0, rank=0, base=base, protect=protect)
        report = optimizer.consolidate(
            model, batches(), lambda m, b: F.cross_entropy(m[:3](b[0]), b[1])
        )
        assert list(report.coverage.values()) == [*[matrices] * 2, *["diagonal"] * 2, *["none"] * 3]
        assert "no curvature for 3.weight:" in report.notes[0]
        assert "none              3  2.weight, 2.bias, 3.weight" in str(report).splitlines()


def test_sgd_stays_stable_under_auto_and_is_warned_under_a_given_strength():
    def run(strength):
        torch.manual_seed(0)
        model, old = classifier(), clusters(noise=1.5)
        optimizer = CSQNOptimizer.auto(SGD(model.parameters(), 0.05, 0.9), strength=strength)
        train(model, optimizer, old * 5), optimizer.consolidate(model, old)
        train(model, optimizer, clusters() * 10)
        return flat(model.parameters()).abs().max(), optimizer

    largest, optimizer = run(None)
    b = optimizer.curvature.matvec(torch.eye(optimizer.curvature.size))
    limit = 2 * 1.9 / (0.05 * torch.linalg.eigvalsh(b)[-1].item())
    assert largest < 10 and optimizer.strength < limit
    assert run(0.85 * limit)[0] < 10
    with pytest.warns(UserWarning, match=r"SGD will diverge: at a rate of 0\.05") as caught:
        assert not run(1.5 * limit)[0] < 1e3
    assert len(caught) == 1


def test_options_and_refusals():
    inner = Adam(mlp().parameters())
    assert CSQNOptimizer.auto(inner, strength=3, directions=8).strength == 3
    for options in ({"base": "diagonal"}, {"directions": -1}, {"hold_statistics": "yes"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            CSQNOptimizer.auto(inner, **options)


def test_format_version_2_opens(backend):
    saved = torch.load(FIXTURES / "optimizer-v2.pt", weights_only=True)
    model = nn.Sequential(nn.Linear(5, 4), nn.BatchNorm1d(4), nn.Linear(4, 3)).to(backend.device)
    optimizer = CSQNOptimizer(Adam(model.parameters()), 1.0, backend=backend.name)
    model.load_state_dict(saved["model"]), optimizer.load_state_dict(saved["optimizer"])
    for m, o in (
        (model, optimizer),
        torch.load(io.BytesIO(saved["pickle"]), backend.device, weights_only=False),
    ):
        train(m, o, [(x.to(backend.device), y.to(backend.device)) for x, y in saved["data"]] * 4)
        assert_near(flat(m.parameters()), saved["weights"], 1e-4)
        assert o.drift() == pytest.approx(saved["drift"], rel=0.01)
