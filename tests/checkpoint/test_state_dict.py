import copy
import io

import pytest
import torch
import torch.distributed.checkpoint as dcp
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.optim import SGD, Adam

from csqn_ext import CSQNOptimizer
from support import (
    FIXTURES,
    Backend,
    after_one_task,
    assert_identical,
    assert_near,
    backends,
    batches,
    dense_curvature,
    flat,
    mlp,
    snapshot,
    train,
)

NATIVE = Backend("native", "cpu")


def through_a_file(state):
    torch.save(state, stream := io.BytesIO())
    return torch.load(io.BytesIO(stream.getvalue()), weights_only=True)


def fresh(model, backend, **options):
    model = copy.deepcopy(model).to(backend.device)
    return model, CSQNOptimizer(Adam(model.parameters()), 1.0, backend=backend.name, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "bfgs", "storage": torch.bfloat16},
        {"reduction": "btree", "storage": torch.int8, "fisher": "sample"},
        {"dtype": torch.bfloat16},
        {"rank": 0},
    ],
    ids=str,
)
def test_resumes_bit_for_bit_with_a_scheduler(backend, options):
    model, optimizer, data = after_one_task(backend, **options)
    other_model, other = fresh(model, backend)
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(o, 0.5) for o in (optimizer, other)]
    other.load_state_dict(through_a_file(optimizer.state_dict()))
    schedulers[1].load_state_dict(schedulers[0].state_dict())
    assert other.param_groups is other.optimizer.param_groups
    for m, o, scheduler in zip((model, other_model), (optimizer, other), schedulers, strict=True):
        for _ in range(2):
            train(m, o, data)
            scheduler.step()
            o.consolidate(m, data)
        train(m, o, data)
    assert_identical(snapshot(other_model, other), snapshot(model, optimizer))
    assert "csqn" not in other.param_groups[0]


@pytest.mark.parametrize("target", backends(every_isa=True), ids=str)
def test_moves_between_back_ends(backend, target, monkeypatch):
    model, optimizer, data = after_one_task(backend, storage=torch.int8)
    other_model, other = fresh(model, target)
    other.load_state_dict(through_a_file(optimizer.state_dict()))
    train(model, optimizer, data)
    monkeypatch.setenv("CSQN_ISA", target.isa or "")
    train(other_model, other, [(x.to(target.device), y.to(target.device)) for x, y in data])
    assert_near(flat(other_model.parameters()), flat(model.parameters()), 1e-5)


def test_z_is_stored_as_plain_rows():
    p, factor = torch.zeros(301, requires_grad=True), torch.randn(3, 301)
    optimizer = CSQNOptimizer(SGD([p]), 1.0)
    optimizer.add_task(torch.ones(301), factor)
    (body,) = optimizer.state_dict()["param_groups"][0]["csqn"]["body"]
    assert torch.equal(body["blocks"][0]["values"], factor)


def test_an_earlier_state_replaces_a_later_one(backend):
    model, optimizer = fresh(mlp(), backend, rank=2)
    empty = through_a_file(optimizer.state_dict())
    optimizer.consolidate(model, batches())
    optimizer.load_state_dict(empty)
    assert optimizer.curvature.tasks == 0


def test_a_plain_optimizers_checkpoint_loads_and_keeps_the_curvature(backend):
    model, optimizer, data = after_one_task(backend)
    train(model, plain := Adam(model.parameters(), 0.3), data)
    before = dense_curvature(optimizer)
    optimizer.load_state_dict(plain.state_dict())
    assert_identical(optimizer.optimizer.state_dict(), plain.state_dict())
    assert torch.equal(dense_curvature(optimizer), before)


def test_a_reduction_function_must_be_given_again():
    model, optimizer, _ = after_one_task(NATIVE, reduction=lambda z: z[:1])
    state = through_a_file(optimizer.state_dict())
    with pytest.raises(ValueError, match="pass that function again"):
        fresh(model, NATIVE)[1].load_state_dict(state)
    (other := fresh(model, NATIVE, reduction=lambda z: z[:1])[1]).load_state_dict(state)
    assert other.curvature.rank == 1


def ours(state):
    return state["param_groups"][0]["csqn"]


def body(state):
    return ours(state)["body"][0]


DAMAGE = {
    "format version 99": lambda s: ours(s).update(version=99),
    "format version is None": lambda s: ours(s).pop("version"),
    "lacks 'state'": lambda s: s.pop("state"),
    "lacks 'anchor'": lambda s: body(s).pop("anchor"),
    r"diagonal must have shape \(66,\)": lambda s: body(s).update(diagonal=torch.ones(60)),
    "anchor must be finite": lambda s: body(s)["anchor"].fill_(torch.nan),
    "a block of Z must have shape": lambda s: body(s)["blocks"][0].update(values=torch.ones(1, 9)),
    "Z has 0 of": lambda s: body(s)["blocks"].pop(),
    "spans 999": lambda s: body(s)["blocks"][0].update(width=999),
    "scales": lambda s: body(s)["blocks"][0].update(scales=None),
    "twice": lambda s: body(s).update(protected=[0, 0, 1, 2]),
    "exp_avg of parameter 2": lambda s: s["state"][2].update(exp_avg=torch.ones(3)),
    "lacks 'exp_avg_sq'": lambda s: s["state"][1].pop("exp_avg_sq"),
    "lack 'betas'": lambda s: s.update(SGD(mlp().parameters()).state_dict()),
    "method must be one of": lambda s: body(s)["settings"].update(method="future"),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_refused_before_anything_changes(backend, message):
    state = through_a_file(after_one_task(backend, storage=torch.int8)[1].state_dict())
    model, optimizer, _ = after_one_task(backend)
    before = snapshot(model, optimizer)
    DAMAGE[message](state)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(state)
    assert_identical(snapshot(model, optimizer), before)


def test_another_model_of_the_same_size_is_refused():
    state = after_one_task(NATIVE)[1].state_dict()
    params = [nn.Parameter(p.detach().t().contiguous()) for p in mlp().parameters()]
    with pytest.raises(
        ValueError, match=r"parameter 0 has shape \(7, 5\) there, and \(5, 7\) here"
    ):
        CSQNOptimizer(Adam(params), 1.0).load_state_dict(state)


def slots(container):
    for key, value in container.items() if isinstance(container, dict) else enumerate(container):
        yield container, key
        if isinstance(value, (dict, list)):
            yield from slots(value)


@settings(max_examples=100)
@given(
    st.integers(0, 999),
    st.sampled_from([None, -1, 0, 3, 10**9, "x", [], {}, torch.ones(3), torch.ones(2, 66)]),
)
@pytest.mark.filterwarnings("ignore::csqn_ext.SlowPathWarning")
@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
def test_any_corruption_is_refused_or_gives_a_consistent_state(position, value):
    torch.manual_seed(0)
    model, optimizer, _ = after_one_task(NATIVE, storage=torch.int8)
    before = snapshot(model, optimizer)
    state = copy.deepcopy(before[1])
    places = list(slots(body(state)))
    container, key = places[position % len(places)]
    container[key] = value
    try:
        optimizer.load_state_dict(state)
    except ValueError:
        assert_identical(snapshot(model, optimizer), before)
    else:
        d = flat(optimizer._engine.follow().params) - optimizer.curvature.anchor
        wanted = optimizer.strength / 2 * d @ optimizer.curvature.matvec(d)
        assert optimizer.penalty().item() == pytest.approx(wanted.item(), rel=1e-4)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("reset", [False, True])
def test_torch_distributed_checkpoint_in_one_process(backend, reset, tmp_path):
    model, optimizer, data = after_one_task(backend)
    if reset:
        optimizer.state.clear()
    optimizer.zero_grad()
    weights = flat(model.parameters())
    dcp.save({"optimizer": get_optimizer_state_dict(model, optimizer)}, checkpoint_id=tmp_path)
    other_model, other = fresh(model, backend)
    state = {"optimizer": get_optimizer_state_dict(other_model, other)}
    dcp.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(other_model, other, state["optimizer"])
    assert torch.equal(flat(model.parameters()), weights)
    train(model, optimizer, data), train(other_model, other, data)
    assert other.penalty() > 0
    assert_identical(other_model.state_dict(), model.state_dict())


@pytest.mark.parametrize("name", ["float32", "bfloat16", "int8"])
@pytest.mark.filterwarnings("ignore:none of the optimizer's parameters has a gradient")
def test_format_version_1_opens(backend, name):
    saved = torch.load(FIXTURES / "optimizer-v1.pt", weights_only=True)[name]
    model, optimizer = fresh(mlp(), backend)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert_near(optimizer.curvature.matvec(torch.arange(66.0)), saved["product"], 1e-5)
    optimizer.zero_grad()
    optimizer.step()
    assert_near(flat(model.parameters()), saved["after_step"], 1e-6)


def test_a_state_that_could_not_be_stepped_is_refused():
    model, optimizer, _ = after_one_task(NATIVE, torch.optim.RMSprop)
    with pytest.raises(ValueError, match=r"not RMSprop's.*'alpha'"):
        optimizer.load_state_dict(after_one_task(NATIVE)[1].state_dict())
    train(model, optimizer, batches())


def test_a_block_cannot_outgrow_its_file():
    state = after_one_task(NATIVE)[1].state_dict()
    body(state)["blocks"][0].update(values=torch.zeros(1).expand(10**5, 1), rank=10**5, width=1)
    with pytest.raises(ValueError, match="far larger than its file"):
        fresh(mlp(), NATIVE)[1].load_state_dict(through_a_file(state))


def test_a_flattened_state_dict_keeps_the_curvature():
    model, optimizer, _ = after_one_task(NATIVE)
    options = dcp.state_dict.StateDictOptions(flatten_optimizer_state_dict=True)
    state = get_optimizer_state_dict(model, optimizer, options=options)
    other, restored = fresh(model, NATIVE)
    set_optimizer_state_dict(other, restored, state, options=options)
    assert restored.penalty() == optimizer.penalty() > 0
