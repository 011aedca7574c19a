"""`repair` on whole models: what it brings back, its rules, and that it is all or nothing."""

import copy
import errno
import re
import weakref

import peft
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from architectures import ARCHITECTURES
from csqn_ext import compare, repair
from csqn_ext.repairing import formula, solving, steps
from csqn_ext.repairing.versions import Versions
from csqn_ext.task.data.spool import Spool
from repairing.two_tasks import (
    WIDTH,
    base_and_fine_tune,
    llama,
    nudged,
    state,
    task,
    texts,
)
from support import ROOT, assert_identical, assert_near, flat


def accuracy(model, number):
    ((x, y),) = task(number, 1, size=1000)
    return (model(x.to(model[0].weight)).argmax(1) == y).float().mean().item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_the_old_task_comes_back_and_the_new_one_stays(dtype):
    base, model = (each.to(dtype) for each in base_and_fine_tune())
    tuned, of_base = copy.deepcopy(model), state(base)
    new, old = ([(x.to(dtype), y) for x, y in task(number)] for number in (1, 0))
    generator, addresses = torch.get_rng_state(), [p.data_ptr() for p in model.parameters()]
    report = repair(model, base, iter(new), iter(old))
    assert torch.equal(torch.get_rng_state(), generator)
    assert addresses == [p.data_ptr() for p in model.parameters()]
    assert all(p.grad is None for p in model.parameters())
    assert_identical(state(base), of_base)
    forgotten = accuracy(base, 0) - accuracy(tuned, 0)
    assert forgotten > 0.15 and accuracy(base, 0) - accuracy(model, 0) < forgotten / 3
    assert accuracy(model, 1) > accuracy(tuned, 1) - 0.04
    assert report.new_before.drift == report.new_before.changed == 0
    assert report.old_after.drift < report.old_before.drift / 5


def test_the_report_is_of_the_model_that_is_left_on_rows_that_the_repair_never_saw(monkeypatch):
    base, model = base_and_fine_tune()
    tuned, seen = copy.deepcopy(model), []
    solve = solving.solve
    monkeypatch.setattr(solving, "solve", lambda *given: seen.extend(given[1:]) or solve(*given))
    report = repair(model, base, task(1, 1, size=100), task(0, 10))
    new, old = seen
    for samples in (new, old):
        fitted, held_out = (
            torch.cat([x for x, _ in b]) for b in (samples.fitted, samples.held_out)
        )
        assert len(fitted) == 4 * len(held_out) and torch.cdist(fitted, held_out).min() > 0.01
    for got, wanted in (
        (report.old_before, compare(tuned, base, old.held_out)),
        (report.old_after, compare(model, base, old.held_out)),
        (report.new_after, compare(model, tuned, new.held_out)),
    ):
        assert (got.drift, got.changed) == pytest.approx((wanted.drift, wanted.changed), rel=1e-3)


def test_firmness_trades_the_new_task_for_the_old():
    base, tuned = base_and_fine_tune()
    new, old = task(1), task(0)
    reports = [repair(copy.deepcopy(tuned), base, new, old, firmness=f) for f in (0, 1, 30, 1000)]
    assert reports[0].weight == 0 and reports[0].old_after == reports[0].old_before
    for figures in ([r.weight for r in reports], [-r.old_after.drift for r in reports]):
        assert figures == sorted(set(figures))
    assert reports[-1].new_after.drift > reports[1].new_after.drift


def test_a_model_that_has_not_moved_is_left_alone():
    base, _ = base_and_fine_tune()
    model = copy.deepcopy(base).bfloat16().float()
    before = state(model)
    report = repair(model, base.bfloat16().float(), task(1), task(0))
    assert report.weight == 0 and "nothing to repair" in str(report)
    assert_identical(state(model), before)


def test_a_layer_that_the_base_lacks_is_named():
    base = nn.Sequential(nn.Linear(WIDTH, 3))
    model = nudged(base).append(nn.Linear(3, 3))
    assert "none like them: 1.weight, 1.bias." in str(repair(model, base, task(1), task(0)))


ADAPTERS = {
    "LoRA": {},
    "DoRA": {"use_dora": True},
    "with a bias": {"lora_bias": True},
    "on the embedding": {"target_modules": ["embed_tokens", "v_proj"]},
    "with a whole module": {"modules_to_save": ["lm_head"]},
    "with trained tokens": {"trainable_token_indices": [4, 8]},
}


@pytest.mark.parametrize("name", ADAPTERS)
@pytest.mark.filterwarnings("ignore:.*(lora_bias|embedding layers)")
def test_an_adapter_stays_one_and_needs_no_base(name):
    base = llama()
    config = peft.LoraConfig(r=2, **ADAPTERS[name])
    model = nudged(peft.get_peft_model(copy.deepcopy(base), config), 0.05)
    twin, (before, flags) = copy.deepcopy(model), state(model)
    new, old = texts(1), texts(0)
    report = repair(model, None, new, old, firmness=1000)
    assert report.old_after.drift < report.old_before.drift / 50
    assert compare(model, base, texts(0)).drift < report.old_before.drift / 20
    assert state(model)[1] == flags
    for key, param in model.named_parameters():
        if not param.requires_grad or re.search(r"lora_B.*weight|lora_embedding_B", key):
            assert torch.equal(param, before[key])
    assert repair(twin, base, new, old, firmness=1000).notes == report.notes
    assert_near(flat(twin.parameters()), flat(model.parameters()), 1e-4)


@pytest.mark.parametrize(
    "name", ["MobileNetV3 (torchvision)", "GPT-2", "Mixtral", "T5", "LSTM, packed"]
)
def test_whole_architectures(name):
    case = ARCHITECTURES[name]()
    model = nudged(case.model, 0.02)
    new, old = ([case.batch(number) for _ in range(5)] for number in (1, 0))
    report = repair(model, case.model, new, old, case.loss_fn, firmness=100)
    assert report.old_after.drift < report.old_before.drift / 4
    assert not any("does not use" in note for note in report.notes)


def test_the_rules_for_embeddings(monkeypatch):
    base = llama()
    tuned = nudged(base, 0.02)
    stepped, solved = copy.deepcopy(tuned), copy.deepcopy(tuned)
    repair(stepped, base, texts(1), texts(0))
    monkeypatch.setattr(steps, "take", lambda *_: None)
    repair(solved, base, texts(1), texts(0))
    table, start, end = (each.get_input_embeddings().weight for each in (solved, base, tuned))
    assert_near(table[4:8], start[4:8], 1e-5)
    assert_near(table[8:], end[8:], 1e-5)
    assert_near(stepped.get_input_embeddings().weight[12:], end[12:], 1e-5)


def test_a_tied_embedding_stays_tied_and_added_rows_stay_as_they_were():
    base = llama(tie_word_embeddings=True)
    model = nudged(base, 0.02)
    model.resize_token_embeddings(34, mean_resizing=False)
    added = model.lm_head.weight[32:].clone()
    report = repair(model, base, texts(1), texts(0), firmness=30)
    assert model.lm_head.weight is model.get_input_embeddings().weight
    assert torch.equal(model.lm_head.weight[32:], added)
    assert report.weight > 0 and "embed_tokens" not in str(report)


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(WIDTH, 16), nn.BatchNorm1d(16), nn.LayerNorm(16))
        self.heads = nn.ModuleList(
            nn.Sequential(nn.BatchNorm1d(16), nn.Linear(16, 3)) for _ in range(2)
        )

    def forward(self, x, head):
        return self.heads[head](self.trunk(x))


@pytest.mark.parametrize("with_steps", [False, True])
def test_the_rules_for_norms_statistics_and_heads(with_steps, monkeypatch):
    if not with_steps:
        monkeypatch.setattr(steps, "take", lambda *_: None)
    base = TwoHeads()
    model = nudged(base)
    model(task(1, 1)[0][0], 1)  # moves the statistics
    start, end = state(base)[0], state(model)[0]
    report = repair(
        model,
        base,
        task(1),
        task(0),
        lambda m, batch: F.cross_entropy(m(batch[0], 1), batch[1]),
        outputs=lambda m, batch: m(batch[0], 0),
    )
    assert report.old_after.relative and not report.new_after.relative
    for name, values in model.state_dict().items():
        if name.startswith("heads.1") or name.endswith("tracked"):
            assert torch.equal(values, end[name])
        elif name.startswith("heads.0"):
            assert torch.equal(values, start[name])
        elif "running" in name or not (with_steps or name.startswith("trunk.0")):
            share = 1 / (1 + report.weight)
            assert_near(values - start[name], share * (end[name] - start[name]), 1e-3)
    assert len(report.notes) == 3


def test_padding_and_activation_checkpointing_change_nothing():
    base = llama()
    models = [nudged(base, 0.02)]
    models += [copy.deepcopy(models[0]) for _ in range(2)]
    models[2].gradient_checkpointing_enable()
    new, old = texts(1), texts(0)
    for model, filler in zip(models, (0, 9, 0), strict=True):
        padded = [
            {
                "input_ids": F.pad(batch["input_ids"], (0, 3), value=filler),
                "labels": F.pad(batch["labels"], (0, 3), value=-100),
            }
            for batch in old
        ]
        assert repair(model, base, new, padded).weight > 0
    for model in models[1:]:
        assert_near(flat(model.parameters()), flat(models[0].parameters()), 1e-5)


def test_one_layers_matrices_are_held_and_a_large_model_goes_in_parts(monkeypatch):
    base = nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(6)))
    whole, new, old = nudged(base), task(1), task(0)
    in_parts, matrices, most = copy.deepcopy(whole), [], []
    second_moment = formula.second_moment

    def counting(*given):
        matrices.append(weakref.ref(matrix := second_moment(*given)))
        most.append(sum(reference() is not None for reference in matrices))
        return matrix

    monkeypatch.setattr(formula, "second_moment", counting)
    repair(whole, base, new, old)
    assert (len(most), max(most)) == (12, 2)
    monkeypatch.setattr(solving, "ROW_BYTES", 1)
    repair(in_parts, base, new, old)
    assert_near(flat(in_parts.parameters()), flat(whole.parameters()), 1e-6)


def test_ctrl_c_in_any_pass_and_again_while_undoing_leaves_the_model_as_it_was(monkeypatch):
    base = nn.Sequential(nn.Linear(WIDTH, 3), nn.BatchNorm1d(3))
    model, new, old = nudged(base), task(1, 5), task(0, 5)
    model(new[0][0])
    before, passes_left, put_tuned = state(model), [0], Versions.put_tuned

    def loss_fn(model, batch):
        passes_left[0] -= 1
        if passes_left[0] == 0:
            raise KeyboardInterrupt
        return F.cross_entropy(model(batch[0]), batch[1])

    def interrupted_once(versions):
        passes_left[0] -= passes_left[0] == 0
        if passes_left[0] == -1:
            passes_left[0] -= 1
            raise KeyboardInterrupt
        put_tuned(versions)

    repair(copy.deepcopy(model), base, new, old, loss_fn)
    monkeypatch.setattr(Versions, "put_tuned", interrupted_once)
    for passes in range(1, 1 - passes_left[0]):
        passes_left[0] = passes
        with pytest.raises(KeyboardInterrupt):
            repair(model, base, new, old, loss_fn)
        assert_identical(state(model), before)
    assert passes > 20


def test_a_full_disk_is_named_and_changes_nothing(monkeypatch):
    base, model = base_and_fine_tune()
    before, append, written = state(model), Spool.append, []

    def fill(spool, item):
        written.append(None)
        if len(written) == 30:
            raise OSError(errno.ENOSPC, "No space left on device")
        append(spool, item)

    monkeypatch.setattr(Spool, "append", fill)
    with pytest.raises(OSError, match="TMPDIR"):
        repair(model, base, task(1), task(0))
    assert_identical(state(model), before)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (peft.IA3Config(), "only LoRA and DoRA"),
        (peft.LoraConfig(r=2, init_lora_weights="pissa"), "a part of each weight"),
        (peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2), "learned prompt"),
    ],
)
def test_other_adapters_are_refused(config, message):
    with pytest.raises(ValueError, match=message):
        repair(peft.get_peft_model(llama(), config), llama(), texts(1), texts(0))


def test_mistakes_are_named():
    base = nn.Sequential(nn.Linear(WIDTH, 3))
    model, data = nudged(base), task(0, 2)
    for arguments, message in (
        ((model, model, data, data), "base is the model itself"),
        ((model, base[0], data, data), "no tensor of the same name"),
        ((model, base, iter(()), data), "new is empty"),
        ((model, base, data, []), "old is empty"),
        ((nudged(base, torch.nan), base, data, data), "0.weight holds NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            repair(*arguments)
    with pytest.raises(ValueError, match="firmness"):
        repair(model, base, data, data, firmness=-1)
    assert "none of it was held out" in str(repair(model, base, task(1, 1, size=1), data))


@pytest.mark.parametrize("base_is_there_too", [True, False])
def test_on_a_device_it_gives_the_cpus_result(gpu, base_is_there_too):
    base = nn.Sequential(
        *(nn.Embedding(12, 4), nn.Conv1d(6, 4, 3), nn.BatchNorm1d(4)),
        *(nn.Flatten(), nn.Linear(8, 3)),
    )
    on_cpu = nudged(base, 0.3)
    on_device = copy.deepcopy(on_cpu).to(gpu.device)
    new, old = (
        [(batch["input_ids"], torch.zeros(4, dtype=torch.long)) for batch in texts(number, 10)]
        for number in (1, 0)
    )
    wanted = compare(on_cpu, base, old), repair(on_cpu, base, new, old)
    base.to(gpu.device if base_is_there_too else "cpu")
    got = compare(on_device, base, old), repair(on_device, base, new, old)
    assert got[0].drift == pytest.approx(wanted[0].drift, rel=1e-3)
    assert got[1].old_after.drift == pytest.approx(wanted[1].old_after.drift, rel=0.02)
    assert_near(flat(on_device.parameters()), flat(on_cpu.parameters()), 1e-2)


def test_the_manuals_example_shows_what_it_says():
    page, scope = (ROOT / "docs" / "repair-in-python.md").read_text(), {}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], scope)
    report = scope["report"]
    assert report.old_after.drift < report.old_before.drift / 3
    assert report.new_after.changed < 0.05
