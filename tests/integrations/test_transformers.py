import copy
import itertools

import pytest
import torch
import torch.nn.functional as F
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from peft import LoraConfig, get_peft_model
from torch.utils.data import DataLoader, IterableDataset
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainerCallback, TrainingArguments

from csqn_ext import CSQNOptimizer, hvp
from csqn_ext.integrations.transformers import CSQNCallback
from support import (
    assert_near,
    batches,
    cross_entropy,
    dense_hessian,
    flat,
    mlp,
    seeded,
    train,
)

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _forget_accelerate():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


def language_model(lora=False):
    no_dropout = {"resid_pdrop": 0, "embd_pdrop": 0, "attn_pdrop": 0}
    sizes = {"vocab_size": 11, "n_positions": 6, "n_embd": 4, "n_layer": 1, "n_head": 2}
    config = GPT2Config(
        **sizes, **no_dropout, bos_token_id=0, eos_token_id=0, initializer_range=0.3
    )
    model = GPT2LMHeadModel(config)
    adapters = LoraConfig(task_type="CAUSAL_LM", r=2, fan_in_fan_out=True)
    return get_peft_model(model, adapters) if lora else model


def text():
    """The first label is never predicted, and the Trainer would count it in its mean."""
    labels = (tokens := torch.randint(11, (8, 6))).index_fill(1, torch.tensor(0), -100)
    return [{"input_ids": x, "labels": y} for x, y in zip(tokens, labels, strict=True)]


def model_loss(model, batch):
    return model(**batch).loss


def wrap(model, **options):
    inner = torch.optim.AdamW(model.parameters(), lr=0.02, eps=1e-3)
    return CSQNOptimizer(inner, 30.0, rank=3, **options)


def trainer(model, optimizer, data, folder, callback, **options):
    """One batch holds the whole task, so that the Trainer's shuffling does not matter."""
    options = {
        "lr_scheduler_type": "constant",
        "max_grad_norm": 0,
        "save_strategy": "no",
        **options,
    }
    arguments = TrainingArguments(folder, max_steps=4, use_cpu=True, disable_tqdm=True, **options)
    return Trainer(
        model, arguments, train_dataset=data, optimizers=(optimizer, None), callbacks=[callback]
    )


@pytest.mark.parametrize("lora", [False, True], ids=["full", "lora"])
def test_trainer_equals_the_plain_loop(lora, tmp_path):
    plain, generator = language_model(lora), seeded()
    model, callback = copy.deepcopy(plain), CSQNCallback(generator=seeded())
    frozen = [(p, p.clone()) for p in model.parameters() if not p.requires_grad]
    ours, theirs = wrap(plain), wrap(model)
    for data in (text(), text()):
        trainer(model, theirs, data, tmp_path, callback).train()
        train(plain, ours, list(DataLoader(data, 8)) * 4, model_loss)
        report = ours.consolidate(plain, DataLoader(data, 8), generator=generator)
    assert_near(flat(model.parameters()), flat(plain.parameters()), 1e-3)
    assert callback.reports[1].penalty == pytest.approx(report.penalty, rel=0.01) and report.penalty
    assert theirs.curvature.size == (32 if lora else model.num_parameters())
    assert all(torch.equal(p, before) for p, before in frozen)


def test_trainer_resumes_with_the_curvature_and_restarts_its_schedule(tmp_path):
    model, callback, first, second = language_model(), CSQNCallback(), text(), text()
    options = {"lr_scheduler_type": "linear", "save_strategy": "steps", "save_steps": 2}
    trainer(model, optimizer := wrap(model), first, tmp_path / "first", callback, **options).train()
    trainer(model, optimizer, second, tmp_path, callback, **options).train()
    assert callback.reports[1].penalty > 0

    other = language_model()
    resumed = trainer(other, optimizer := wrap(other), second, tmp_path, callback, **options)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    assert optimizer.curvature.tasks == 2
    assert torch.equal(flat(other.parameters()), flat(model.parameters()))


@pytest.mark.parametrize(
    "options",
    [{"bf16": True}, {"gradient_checkpointing": True}, {"gradient_accumulation_steps": 2}],
    ids=str,
)
def test_training_options(options, tmp_path):
    model, callback = language_model(), CSQNCallback()
    optimizer = wrap(model)
    for data in (text(), text()):
        trainer(model, optimizer, data, tmp_path, callback, **options).train()
    assert callback.reports[1].penalty > 0 and callback.reports[1].columns


@pytest.mark.parametrize("options", [{"method": "nystrom"}, {"base": "kronecker"}], ids=str)
@pytest.mark.parametrize("lora", [False, True], ids=["full", "lora"])
def test_the_exact_fisher_needs_no_loss_fn(options, lora):
    optimizer = wrap(model := language_model(lora), **options)
    optimizer.consolidate(model, DataLoader(text(), 4))
    train(model, optimizer, DataLoader(text(), 4), model_loss)
    assert optimizer.penalty() > 0


def test_hvp_through_attention_and_tied_weights():
    model, data = language_model(), list(DataLoader(text(), 5))
    pairs = [(batch["input_ids"], batch["labels"]) for batch in data]
    hessian = dense_hessian(model, pairs, lambda m, batch: m(batch[0], labels=batch[1]).loss)
    vectors = torch.randn(3, len(hessian))
    assert_near(hvp(model, data, vectors), vectors.double() @ hessian)


def test_a_trainer_without_our_optimizer_is_refused(tmp_path):
    with pytest.raises(TypeError, match="optimizers="):
        trainer(language_model(), None, text(), tmp_path, CSQNCallback()).train()


def test_accelerate_equals_the_plain_loop_and_restores_its_state(tmp_path):
    accelerator, plain, data = Accelerator(cpu=True), mlp(), batches()
    ours, theirs = wrap(plain), wrap(model := copy.deepcopy(plain))
    model, prepared, loader = accelerator.prepare(model, theirs, DataLoader(data, None))
    for _ in range(2):
        for batch in loader:
            prepared.zero_grad()
            accelerator.backward(cross_entropy(model, batch))
            prepared.step()
        accelerator.save_state(tmp_path)
        theirs.consolidate(model, loader, generator=seeded())
        train(plain, ours, data)
        report = ours.consolidate(plain, data, generator=seeded())
    assert torch.equal(flat(model.parameters()), flat(plain.parameters()))
    accelerator.load_state(tmp_path)
    assert theirs.curvature.tasks == 1 and theirs.penalty() == report.penalty


def diagonal_after_training(data, folder, kind=Trainer, compute_loss_func=None, **options):
    """At a rate of zero, so that only the consolidation differs."""
    torch.manual_seed(1)
    optimizer = CSQNOptimizer(
        torch.optim.AdamW((model := language_model()).parameters(), 0), 1.0, rank=0
    )
    arguments = TrainingArguments(
        folder,
        **{"max_steps": 2, "use_cpu": True, "disable_tqdm": True, "save_strategy": "no"} | options,
    )
    given = {"optimizers": (optimizer, None), "callbacks": [callback := CSQNCallback()]}
    kind(model, arguments, train_dataset=data, compute_loss_func=compute_loss_func, **given).train()
    AcceleratorState._reset_state(reset_partial_state=True)
    return optimizer.curvature.diagonal, callback.reports[0]


def test_the_loss_is_the_one_that_the_trainer_used(tmp_path):
    class Tripling(Trainer):
        def compute_loss(self, model, inputs, **kwargs):
            vars(self).setdefault("modes", []).append(model.training)
            seen.append(self.modes)
            return 3 * model(**inputs).loss

    def doubled(output, labels, num_items_in_batch):
        logits = output.logits[:, :-1].mT
        return 2 * F.cross_entropy(logits, labels[:, 1:], reduction="sum") / num_items_in_batch

    data, seen = text(), []
    plain = diagonal_after_training(data, tmp_path)[0]
    assert_near(diagonal_after_training(data, tmp_path, Tripling)[0], 9 * plain)
    assert seen[0] == [True, True]
    assert_near(diagonal_after_training(data, tmp_path, compute_loss_func=doubled)[0], 4 * plain)
    smoothed = diagonal_after_training(data, tmp_path, label_smoothing_factor=0.5)[0]
    assert (smoothed - plain).norm() > 0.05 * plain.norm()


def test_a_stream_is_read_as_far_as_training_did_and_in_its_steps(tmp_path):
    class Stream(IterableDataset):
        def __iter__(self):
            return itertools.cycle(rows)

    rows = text() + text()
    whole, report = diagonal_after_training(Stream(), tmp_path)
    accumulation = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 4}
    assert_near(diagonal_after_training(Stream(), tmp_path, **accumulation)[0], whole)
    assert report.samples == 16


def test_a_pretrained_model_is_protected_from_the_first_step_and_resumes(tmp_path):
    def run(model, **resume):
        optimizer = CSQNOptimizer.auto(torch.optim.AdamW(model.parameters(), lr=0.02))
        callback = CSQNCallback(before=old, after=False, max_drift=0.01)
        options = {"save_strategy": "steps", "save_steps": 1}
        trainer(model, optimizer, new, tmp_path, callback, **options).train(**resume)
        assert optimizer.curvature.tasks == 1 and optimizer.drift() > 0
        return flat(model.parameters()), len(callback.reports)

    old, new, model = list(DataLoader(text(), 4)), text(), language_model()
    weights, reports = run(copy.deepcopy(model))
    resumed = run(model, resume_from_checkpoint=str(tmp_path / "checkpoint-1"))
    assert torch.equal(resumed[0], weights) and (reports, resumed[1]) == (1, 0)


def test_penalty_and_strength_reach_the_reporters_and_the_history(tmp_path):
    class Reporter(TrainerCallback):
        def on_log(self, *_, logs, **__):
            reported.append(dict(logs))

    model, reported = language_model(), []
    optimizer = wrap(model)
    callback = CSQNCallback(before=list(DataLoader(text(), 4)), after=False)
    task = trainer(model, optimizer, text(), tmp_path, Reporter(), logging_steps=2)
    task.add_callback(callback)
    task.train()
    for entries in (reported, task.state.log_history):
        assert ["csqn_penalty" in entry for entry in entries] == [True, True, False]
        assert entries[1]["csqn_penalty"] == pytest.approx(optimizer.penalty().item())
        assert entries[1]["csqn_strength"] == 30 and "loss" in entries[1]
