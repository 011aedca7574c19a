"""Each method's defining property, on a network with a convolution and two heads."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from csqn_bench import methods
from csqn_bench.configure import configure
from csqn_bench.methods import gpm, layers
from csqn_bench.methods.coded_ct import coded_ct
from csqn_bench.models import Network
from csqn_bench.tasks import Samples
from support import IMAGE, assert_near, batches, flat, gradient, jacobian

COUNT = 6


def samples(count=COUNT):
    return Samples(*batches((count,), IMAGE)[0])


def after_first_task(name, count=COUNT, batch_size=COUNT, **given):
    """The method with its weights moved since, the model at the task's end, and that task."""
    trunk = nn.Sequential(
        *(nn.Conv2d(2, 3, 3, stride=3), nn.Tanh(), nn.Flatten(), nn.Linear(12, 5), nn.Tanh())
    )
    model, old = Network(trunk, 5, 3, 2).eval(), samples(count)
    method = methods.find(name)(model, configure("vision", name, batch_size=batch_size, **given))
    method.begin_task(0)
    method.end_task(old, 0)
    earlier = copy.deepcopy(model)
    method.begin_task(1)
    for p in model.parameters():
        p.data += 0.1 * torch.randn_like(p)
    return method, earlier, old


def task_gradient(model, batch, head=1):
    return gradient(F.cross_entropy(model(batch.x, head), batch.y), list(model.trunk.parameters()))


def used_gradient(method, batch):
    """What a step of the method adds up for the trunk."""
    method.model.zero_grad()
    method.loss(batch.x, batch.y, 1).backward()
    method.adjust_gradients()
    if hasattr(method.optimizer, "apply_penalty"):
        method.optimizer.apply_penalty()
    return method.shared_gradient()


def added_gradient(method, batch):
    return used_gradient(method, batch) - task_gradient(method.model, batch)


def moved(method, earlier):
    return (flat(method.shared) - flat(earlier.trunk.parameters())).float()


def test_fine_tuning_adds_and_keeps_nothing():
    method = after_first_task("finetune")[0]
    assert not added_gradient(method, samples()).any() and method.nbytes == 0


def test_ewc_pulls_by_the_squared_gradient():
    method, earlier, old = after_first_task("ewc", strength=1e3)
    fisher = task_gradient(earlier, old, 0).square()
    assert_near(added_gradient(method, samples()), 1e3 * fisher * moved(method, earlier))


def test_mas_pulls_by_the_outputs_sensitivity():
    method, earlier, old = after_first_task("mas", strength=1e2)
    norm = earlier(old.x, 0).softmax(1).square().sum() / COUNT
    importance = gradient(norm, list(earlier.trunk.parameters())).abs()
    assert_near(added_gradient(method, samples()), 1e2 * importance * moved(method, earlier))


def test_mas_defaults_to_the_papers_strength_on_the_norm_of_a_whole_batch():
    method, earlier, old = after_first_task("mas")
    norm = torch.linalg.matrix_norm(earlier(old.x, 0).softmax(1)) ** 2
    importance = gradient(norm, list(earlier.trunk.parameters())).abs()
    assert_near(added_gradient(method, samples()), 10 * importance * moved(method, earlier))


@pytest.mark.parametrize(("name", "columns"), [("csqn-s", 4), ("csqn-b", 8), ("csqn-n", 4)])
def test_csqn_pulls_the_trunk_alone_by_its_curvature(name, columns):
    method, earlier, _ = after_first_task(name, strength=10, rank=4)
    curvature = method.optimizer.curvature
    assert 0 < curvature.rank <= columns
    assert_near(added_gradient(method, samples()), 10 * curvature.matvec(moved(method, earlier)))
    assert method.model.heads[0].weight.grad is None


def test_kf_approaches_the_fisher_block_where_that_is_a_kronecker_product():
    """So it is for a linear layer on one input, repeated so that the drawn labels average out."""
    method, earlier, old = after_first_task("kf", count=1, strength=1e4, batch_size=100)
    method.memory = {}
    current = copy.deepcopy(method.model.state_dict())
    method.model.load_state_dict(earlier.state_dict())
    method.end_task(Samples(old.x.expand(6000, -1, -1, -1), old.y.expand(6000)), 0)
    method.model.load_state_dict(current)

    log_p = earlier(old.x, 0)[0].log_softmax(0)
    scores = jacobian(log_p, list(earlier.trunk[3].parameters()))
    fisher = scores.T @ (log_p.exp()[:, None] * scores)
    pull = added_gradient(method, samples())
    assert_near(pull[-65:], fisher @ moved(method, earlier)[-65:], 0.05)

    inputs, outputs = method.state_dict()["factors"][0][0]
    patches = [old.x[0, :, i : i + 3, j : j + 3].flatten() for i in (0, 3) for j in (0, 3)]
    patches = F.pad(torch.stack(patches), (0, 1), value=1)
    assert_near(inputs, patches.T @ patches)
    delta = moved(method, earlier)
    delta = torch.cat([delta[:54].view(3, 18), delta[54:57, None]], 1)
    expected = (torch.kron(outputs, inputs) @ delta.flatten()).view(3, 19)
    assert_near(pull[:57], torch.cat([expected[:, :18].flatten(), expected[:, 18]]))


@pytest.mark.parametrize("blank_channels", [0, 1, 2])
def test_kf_holds_no_blank_inputs_yet_pulls_and_saves_as_if_it_did(blank_channels):
    method, _, _ = after_first_task("kf", strength=COUNT**2)
    task = samples()
    task.x[:, :blank_channels] = 0
    method.end_task(task, 1)
    live = 19 - 9 * blank_channels
    assert method.memory["factors"][1][0][0].shape == (live, live)

    saved = copy.deepcopy(method.state_dict())
    patches = F.pad(F.unfold(task.x, 3, stride=3).mT.flatten(0, 1), (0, 1), value=1)
    assert_near(saved["factors"][1][0][0], patches.T @ patches / COUNT)
    conv = method.model.trunk[0]
    conv.weight.data += 0.1 * torch.randn_like(conv.weight)
    delta = (layers.as_matrix(conv.weight, conv.bias) - saved["anchors"][0]).detach().double()
    dense = sum(torch.kron(g.double(), a.double()) for (a, g), _ in saved["factors"])
    expected = (dense @ delta.flatten()).view(3, 19).float()
    expected = torch.cat([expected[:, :18].flatten(), expected[:, 18]])
    assert_near(added_gradient(method, task)[:57], expected)
    method.load_state_dict(saved)
    assert_near(added_gradient(method, task)[:57], expected)


def test_lwf_distils_the_old_head_on_new_data():
    (method, earlier, _), new = after_first_task("lwf", strength=3), samples()
    targets = (earlier(new.x, 0) / 2).softmax(1).detach()
    distillation = 3 * 2**2 * F.cross_entropy(method.model(new.x, 0) / 2, targets)
    assert_near(added_gradient(method, new), gradient(distillation, method.shared), 1e-3)


def test_ogd_steps_orthogonally_to_the_old_logits_gradients():
    (method, earlier, old), new = after_first_task("ogd"), samples()
    logits = earlier(old.x, 0)[range(COUNT), old.y]
    stored, plain = (
        jacobian(logits, list(earlier.trunk.parameters())),
        task_gradient(method.model, new),
    )
    used = used_gradient(method, new)
    assert (stored @ used).norm() < 1e-4 * (stored @ plain).norm()
    assert_near(used, plain - stored.pinverse() @ stored @ plain)


def test_gpm_keeps_each_layers_response_to_old_inputs(monkeypatch):
    monkeypatch.setattr(gpm, "ENERGY", 0.99999)
    method, earlier, old = after_first_task("gpm", count=2)
    used_gradient(method, samples())
    for index, inputs in ((0, old.x), (3, earlier.trunk[:3](old.x))):
        update = copy.deepcopy(layer := method.model.trunk[index])
        update.load_state_dict({name: p.grad for name, p in layer.named_parameters()})
        assert update(inputs).norm() < 1e-4 * update(torch.randn_like(inputs)).norm()


def test_gpm_adds_the_fewest_directions_that_reach_its_energy():
    rows = torch.tensor([50, 30, 15, 3, 1.5, 0.5]).sqrt().diag()
    basis = gpm.extend(torch.eye(6)[:, :1], rows)
    assert_near(basis.abs(), torch.eye(6)[:, :4])


def test_input_rows_reproduce_a_convolution():
    layer, x = nn.Conv2d(2, 3, 3, stride=2, padding=1), samples().x
    product = layers.input_rows(layer, x) @ layers.as_matrix(layer.weight, layer.bias).T
    assert_near(product, layer(x).movedim(1, -1).flatten(0, -2))


def test_er_also_trains_on_stored_samples_through_their_head():
    method, _, old = after_first_task("er")
    assert_near(added_gradient(method, samples()), task_gradient(method.model, old, 0))
    assert len(after_first_task("er", replay_samples=2)[0].memory["y"]) == 2


def test_der_replays_logits_and_labels():
    method, earlier, old = after_first_task("der++", strength=0.3, beta=0.7)
    logits = method.model(old.x, 0)
    replay = 0.3 * F.mse_loss(logits, earlier(old.x, 0)) + 0.7 * F.cross_entropy(logits, old.y)
    assert_near(added_gradient(method, samples()), gradient(replay, method.shared))


def test_agem_projects_only_gradients_that_conflict():
    method, _, old = after_first_task("agem")
    reference, conflicts = task_gradient(method.model, old, 0), set()
    for new in (samples() for _ in range(12)):
        plain = task_gradient(method.model, new)
        conflicts.add(conflict := bool(plain @ reference < 0))
        projected = plain - plain @ reference / (reference @ reference) * reference
        assert_near(used_gradient(method, new), projected if conflict else plain)
    assert conflicts == {True, False}


@pytest.mark.parametrize("rank", [1, 4])
def test_the_coded_ct_is_the_truncated_svd_times_the_leading_block_of_vt(rank):
    factor = torch.randn(2 * rank, 30, dtype=torch.float64)
    u, s, vt = torch.linalg.svd(factor.T, full_matrices=False)
    expected = 2**0.5 * (u[:, :rank] * s[:rank]) @ vt[:rank, :rank]
    assert_near(coded_ct(factor, rank, rank), expected.T, 1e-10)


def test_the_coded_ct_is_told_which_rows_are_old():
    method, *_ = after_first_task("csqn-s", rank=2, reduction="ct-code")
    curvature = method.optimizer.curvature
    old = curvature.blocks[0].dense(curvature.size, torch.float32)
    method.optimizer.add_task(torch.zeros(curvature.size), 1e-5 * torch.randn(2, curvature.size))
    (block,) = method.optimizer.curvature.blocks
    assert len(old) > 0
    assert_near(block.dense(curvature.size, torch.float32), 2**0.5 * old, 1e-3)
