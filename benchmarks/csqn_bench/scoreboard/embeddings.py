"""A sentence embedder learns to classify banking queries, and must keep its sense of similarity."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.stats
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer

from . import texts
from .digests import digest
from .new_head import NewHeadScenario, WithNewHead
from .scenario import Z_95, Batch, Score

OLD_SENTENCES = 512
TEST_QUERIES = 1000
TEST_PAIRS = 1379
MAX_TOKENS = 48
LENGTH_GROUPS = 4
BOOTSTRAP_DRAWS = 200


class Embeddings(NewHeadScenario):
    """The new task is Banking77, and the test is STS-B.

    The old data is sentences from LAMBADA's novels and ARC's questions, and none from STS-B.
    """

    model_name = "sentence-transformers/all-MiniLM-L6-v2"
    usual_steps = 200
    usual_batch_size = 32
    rate = 5e-4
    lora_rate = 3e-3

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        with self.loading():
            self._tokenizer = AutoTokenizer.from_pretrained(self.source)

        train = texts.banking77(arguments.data, "train")
        test = texts.banking77(arguments.data, "test")
        intents = sorted({intent for _, intent in train + test})
        self._labels = {intent: label for label, intent in enumerate(intents)}
        self.train = [(query, self._labels[intent]) for query, intent in train]

        # The tests are sorted by length, so that their batches need little padding.
        test = sorted(self.to_test(test, TEST_QUERIES), key=lambda row: len(row[0]))
        self._test = [(query, self._labels[intent]) for query, intent in test]
        pairs = self._pairs_rated_by_the_base() if self.is_validation else self._test_pairs()
        self._pairs = sorted(pairs, key=lambda pair: len(pair[0]))
        self.old = _unlabelled(self._old_sentences())
        self.data_digest = digest(self.train, self._test, self._pairs, self.old)

    def load(self) -> nn.Module:
        """Returns the encoder, with a classifier on the mean of its tokens' states."""
        encoder = AutoModel.from_pretrained(self.source, add_pooling_layer=False)
        return WithNewHead(encoder, self._embed, encoder.config.hidden_size, len(self._labels))

    def collate(self, samples: Sequence[tuple[str, int]]) -> Batch:
        """Returns the sentences' padded token ids as "inputs", and their "labels"."""
        sentences, labels = zip(*samples, strict=True)
        encoded = self._tokenizer(
            list(sentences),
            padding=True,
            truncation=True,
            max_length=MAX_TOKENS,
            return_tensors="pt",
        )
        return {"inputs": encoded["input_ids"], "labels": torch.tensor(labels)}

    def distance(self, outputs: Tensor, before: Tensor) -> Tensor:
        """Returns the embeddings' squared move over their variance, as our drift is."""
        return F.mse_loss(outputs.float(), before.float()) / before.float().var(0).mean()

    def protection(self, model: nn.Module, keeps: bool) -> dict[str, Any]:
        """Returns the arguments with which `protect` keeps the embeddings."""
        return super().protection(model, keeps) | {"outputs": self.old_outputs}

    def repairing(self, base: nn.Module) -> dict[str, Any]:
        """Returns the arguments with which `repair` brings the embeddings back."""
        return super().repairing(base) | {"loss_fn": _own_loss, "outputs": self.old_outputs}

    def scores(self, model: nn.Module) -> dict[str, Score]:
        """Returns the accuracy on Banking77, and the rank correlation with STS-B's ratings."""
        firsts, seconds, ratings = zip(*self._pairs, strict=True)
        similarities = self._similarities(model, firsts, seconds).numpy()
        return {
            "Banking77, %": self.accuracy(model, self._test),
            "STS-B, Spearman": _spearman(similarities, np.array(ratings)),
        }

    def _similarities(
        self, model: nn.Module, firsts: Sequence[str], seconds: Sequence[str]
    ) -> Tensor:
        first_embeddings, _ = self.run(model, _unlabelled(firsts), "old")
        second_embeddings, _ = self.run(model, _unlabelled(seconds), "old")
        return F.cosine_similarity(first_embeddings, second_embeddings)

    def _test_pairs(self) -> list[tuple[str, str, float]]:
        return self.some(texts.sentence_pairs(self.arguments.data, "stsb-en-test.csv"), TEST_PAIRS)

    def _pairs_rated_by_the_base(self) -> list[tuple[str, str, float]]:
        """The test takes all of STS-B. So validation has the two ends of other novels' passages."""
        passages = texts.records(self.arguments.data, "lambada.jsonl", "text")
        sentences = [_sentences(passage) for passage in self.to_test(passages, OLD_SENTENCES // 2)]
        firsts, lasts = [each[0] for each in sentences], [each[-1] for each in sentences]
        base = self.model()
        with self.testing(base):
            ratings = self._similarities(base, firsts, lasts).tolist()
        return list(zip(firsts, lasts, ratings, strict=True))

    def _old_sentences(self) -> list[str]:
        """Returns the opening sentences of novels' passages, and questions, in turn."""
        passages = texts.records(self.arguments.data, "lambada.jsonl", "text")
        openings = [_sentences(passage)[0] for passage in passages]
        questions = texts.records(self.arguments.data, "arc-easy-validation.jsonl", "question")
        openings = self.some(openings, OLD_SENTENCES // 2)
        questions = self.some(questions, OLD_SENTENCES // 2)
        sentences = []
        for opening, question in zip(openings, questions, strict=False):
            sentences += [opening, question]
        return sentences

    def _embed(self, encoder: Any, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each sentence's mean state, and its embedding: that mean at length 1."""
        if self.arguments.packed and encoder.training:
            mean = self._mean_state_in_groups(encoder, ids)
        else:
            mean = self._mean_state(encoder, ids)
        return mean, F.normalize(mean, dim=1)

    def _mean_state_in_groups(self, encoder: Any, ids: Tensor) -> Tensor:
        """Runs sentences of like length together, to pad less."""
        lengths, order = (ids != self._tokenizer.pad_token_id).sum(1).sort()
        groups = zip(order.chunk(LENGTH_GROUPS), lengths.chunk(LENGTH_GROUPS), strict=True)
        means = []
        for rows, group_lengths in groups:
            longest = group_lengths[-1]
            means.append(self._mean_state(encoder, ids[rows, :longest]))
        return torch.cat(means)[order.argsort()]

    def _mean_state(self, encoder: Any, ids: Tensor) -> Tensor:
        mask = ids != self._tokenizer.pad_token_id
        states = encoder(input_ids=ids, attention_mask=mask).last_hidden_state
        return (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)


def _sentences(passage: str) -> list[str]:
    return re.split(r"(?<=[.!?])\s+", passage)


def _own_loss(model: nn.Module, batch: Batch) -> Tensor:
    return model(**batch)["loss"]


def _unlabelled(sentences: Sequence[str]) -> list[tuple[str, int]]:
    """Returns samples that `collate` takes, with a label that is never read."""
    return [(sentence, 0) for sentence in sentences]


def _spearman(similarities: np.ndarray, ratings: np.ndarray) -> Score:
    """Returns the rank correlation in percent, with a margin from the bootstrap."""
    count = len(ratings)
    draws = np.random.default_rng(0).integers(count, size=(BOOTSTRAP_DRAWS, count))
    resampled = [scipy.stats.spearmanr(similarities[i], ratings[i]).statistic for i in draws]
    correlation = scipy.stats.spearmanr(similarities, ratings).statistic
    return Score(100 * correlation, 100 * Z_95 * float(np.nanstd(resampled)))
