"""What the scenarios with a causal language model share."""

from __future__ import annotations

import argparse
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoTokenizer

from csqn_ext.integrations.transformers import CHATS, LENGTH, SAMPLES, sample_batches

from ..errors import BenchError
from . import language_models
from .packing import Sample, packed
from .scenario import LORA_SCALE, Batch, Scenario, in_chunks

IGNORED = -100
"""The label of a token that the loss leaves out."""
TEST_BATCH = 16
REPAIR_TEXTS = 64
"""So many chats or passages are the old data of `repair`."""
_REPAIR_ROWS = 4


class Judgement(NamedTuple):
    """How well a model knows the answers of some samples. Both fields have an entry per sample."""

    losses: Tensor
    """The loss, summed over the answer's tokens."""
    exact: Tensor
    """Whether greedy decoding would give the answer."""


class LanguageScenario(Scenario):
    """A causal language model whose embeddings stay frozen, and which writes its own old data."""

    rare_interval = 4
    repair_samples = 128
    packs = False
    """Whether the new task's and the tests' batches are `packed`."""

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        with self.loading():
            self.tokenizer = AutoTokenizer.from_pretrained(self.source)

    def load(self) -> nn.Module:
        """Returns the pretrained model, once it has shown that it can take the batches."""
        model = language_models.load(self.source, freeze_embeddings=True)
        if self.packs:
            self._check_packing(model)
        return model

    def with_lora(self, model: nn.Module) -> nn.Module:
        """Returns the model with an adapter on every linear layer."""
        return language_models.with_lora(model, LORA_SCALE)

    def collate(self, samples: Sequence[Sample]) -> Batch:
        """Returns a packed or a padded batch, in which only the answers are labelled."""
        return packed(samples) if self.packs else _padded(samples)

    def old_batches(self, model: nn.Module) -> list[Batch]:
        """Returns samples of the kinds that `protect` keeps. They are written once, then cached."""
        key = f"{self.source} {SAMPLES}"
        sample = functools.partial(self._sample_old_batches, model)
        return language_models.cached_samples(self.arguments.out, key, sample, self.device)

    def old_outputs(self, model: Any, batch: Batch) -> Tensor:
        """Returns a padded batch's logits as (labels, vocabulary). No others are computed."""
        predicts_a_label = batch["labels"][:, 1:] != IGNORED

        def select_states(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:
            states = inputs[0][:, :-1]
            return states[predicts_a_label][None]

        inputs = {name: tensor for name, tensor in batch.items() if name != "labels"}
        with model.get_output_embeddings().register_forward_pre_hook(select_states):
            return model(**inputs, use_cache=False).logits[0]

    def protection(self, model: nn.Module, keeps: bool) -> dict[str, Any]:
        """Leaves `protect` its defaults, under which it samples the old data and keeps some."""
        return {} if keeps else {"keep": 0}

    def repairing(self, base: nn.Module) -> dict[str, Any]:
        """Lets the base write the old data."""
        return {"old": self._written(base, REPAIR_TEXTS, _REPAIR_ROWS, seed=0)}

    def fresh_batches(self, model: nn.Module, seed: int) -> list[Batch]:
        """Writes a batch for each step, with a quarter of the step's samples or at least one.

        The model must not have trained yet. It writes all of them side by side, which is cheapest.
        """
        rows = max(1, self.batch_size // 4)
        batches = self._written(model, self.steps * rows, rows, seed)
        return [self.placed(batch) for batch in batches]

    def tokens(self, text: str) -> list[int]:
        """Returns a text's token ids, with no special tokens added."""
        return language_models.tokens(self.tokenizer, text)

    def judge(self, model: nn.Module, samples: Sequence[Sample]) -> Judgement:
        """Returns how well the model knows each sample's answer."""
        losses = torch.zeros(len(samples))
        exact = torch.zeros(len(samples), dtype=torch.bool)
        for chunk in in_chunks(self._cheapest_order(samples), TEST_BATCH):
            judgement = self._judge_batch(model, [samples[i] for i in chunk])
            losses[chunk] = judgement.losses
            exact[chunk] = judgement.exact
        return Judgement(losses, exact)

    def _cheapest_order(self, samples: Sequence[Sample]) -> list[int]:
        """Returns an order in which neighbours share an opening, or else need little padding."""
        indices = range(len(samples))
        if self.packs:
            return sorted(indices, key=samples.__getitem__)
        lengths = [len(prompt) + len(answer) for prompt, answer in samples]
        return sorted(indices, key=lengths.__getitem__)

    def _judge_batch(self, model: nn.Module, samples: Sequence[Sample]) -> Judgement:
        batch = self.placed(self.collate(samples))
        logits = _packed_logits(model, batch) if self.packs else self.old_outputs(model, batch)
        answers = [answer for _, answer in samples]
        targets = torch.tensor(list(itertools.chain.from_iterable(answers)), device=self.device)
        token_losses = nn.functional.cross_entropy(logits.float(), targets, reduction="none")
        token_hits = logits.argmax(1) == targets

        lengths = [len(answer) for answer in answers]
        losses = torch.stack([part.sum() for part in token_losses.split(lengths)])
        exact = torch.stack([part.all() for part in token_hits.split(lengths)])
        return Judgement(losses.cpu(), exact.cpu())

    def _written(self, model: nn.Module, count: int, rows: int, seed: int) -> list[Batch]:
        """Lets a model write chats if it has a template for them, and otherwise passages."""
        return sample_batches(
            model,
            self.tokenizer,
            samples=count,
            length=LENGTH,
            batch_size=rows,
            chats=1.0 if self.tokenizer.chat_template else 0.0,
            generator=torch.Generator().manual_seed(seed),
        )

    def _sample_old_batches(self, model: nn.Module) -> list[Batch]:
        chats = CHATS if self.tokenizer.chat_template else 0
        generator = torch.Generator().manual_seed(0)
        batches = sample_batches(
            model, self.tokenizer, samples=SAMPLES, length=LENGTH, chats=chats, generator=generator
        )
        if not chats:
            return list(batches)
        # A chat begins with a prompt, which has no label, and a plain passage does not.
        return [batch for batch in batches if batch["labels"][0, 0] < 0]

    @torch.no_grad()
    def _check_packing(self, model: nn.Module) -> None:
        """A recurrent layer, for one, would pass over the mask, and mix the texts."""
        samples = self.train[:2]
        expected = self.old_outputs(model, _padded(samples))
        actual = _packed_logits(model, packed(samples))
        if actual.shape != expected.shape or not torch.allclose(actual, expected, atol=1e-2):
            raise BenchError(f"--packed changes the predictions of {self.source}; leave it out")


def _padded(samples: Sequence[Sample]) -> Batch:
    ids = [torch.tensor(prompt + answer) for prompt, answer in samples]
    labels = [torch.tensor([IGNORED] * len(prompt) + answer) for prompt, answer in samples]
    return {
        "input_ids": pad_sequence(ids, batch_first=True, padding_value=0),
        "labels": pad_sequence(labels, batch_first=True, padding_value=IGNORED),
    }


def _packed_logits(model: nn.Module, batch: Batch) -> Tensor:
    inputs = {name: tensor for name, tensor in batch.items() if "labels" not in name}
    return model(**inputs, use_cache=False).logits[0]
