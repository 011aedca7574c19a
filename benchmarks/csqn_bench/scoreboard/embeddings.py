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
from .new_head import NewHeadScenario, WithNewHead
from .scenario import Batch, Score

SENTENCES, QUERIES, PAIRS, MAX_TOKENS, GROUPS = 512, 1000, 1379, 48, 4


class Embeddings(NewHeadScenario):
    """The old data is sentences from LAMBADA's novels and ARC's questions, and none from STS-B."""

    model_name = "sentence-transformers/all-MiniLM-L6-v2"
    steps, batch_size, rate, lora_rate = 200, 32, 5e-4, 3e-3

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        with self.loading():
            self._words = AutoTokenizer.from_pretrained(self.source)
        data = arguments.data
        train, test = texts.banking77(data, "train"), texts.banking77(data, "test")
        self._intents = {name: i for i, name in enumerate(sorted({n for _, n in train + test}))}
        self.train = [(query, self._intents[name]) for query, name in train]
        test = sorted(self.some(test, QUERIES), key=lambda row: len(row[0]))
        self._test = [(query, self._intents[name]) for query, name in test]
        pairs = self.some(texts.sentence_pairs(data, "stsb-en-test.csv"), PAIRS)
        self._pairs = sorted(pairs, key=lambda pair: len(pair[0]))
        novels = texts.records(data, "lambada.jsonl", "text")
        prose = [re.split(r"(?<=[.!?])\s+", text)[0] for text in novels]
        questions = texts.records(data, "arc-easy-validation.jsonl", "question")
        halves = (self.some(kind, SENTENCES // 2) for kind in (prose, questions))
        self.old = [(sentence, 0) for pair in zip(*halves, strict=False) for sentence in pair]

    def load(self) -> nn.Module:
        encoder = AutoModel.from_pretrained(self.source, add_pooling_layer=False)
        return WithNewHead(encoder, self._embed, encoder.config.hidden_size, len(self._intents))

    def collate(self, samples: Sequence[tuple[str, int]]) -> Batch:
        sentences, labels = zip(*samples, strict=True)
        options = {"padding": True, "truncation": True, "max_length": MAX_TOKENS}
        ids = self._words(list(sentences), **options, return_tensors="pt")["input_ids"]
        return {"inputs": ids, "labels": torch.tensor(labels)}

    def distance(self, outputs: Tensor, before: Tensor) -> Tensor:
        """The squared move over the variance, as our drift is."""
        return F.mse_loss(outputs.float(), before.float()) / before.float().var(0).mean()

    def protection(self, model: nn.Module, keeps: bool) -> dict[str, Any]:
        return super().protection(model, keeps) | {"outputs": self.old_outputs}

    def scores(self, model: nn.Module) -> dict[str, Score]:
        sides = (self.run(model, [(pair[i], 0) for pair in self._pairs], "old")[0] for i in (0, 1))
        ours = F.cosine_similarity(next(sides), next(sides)).numpy()
        theirs = np.array([score for _, _, score in self._pairs])
        draws = np.random.default_rng(0).integers(len(ours), size=(200, len(ours)))
        spread = np.nanstd([scipy.stats.spearmanr(ours[i], theirs[i]).statistic for i in draws])
        spearman = Score(100 * scipy.stats.spearmanr(ours, theirs).statistic, 196 * float(spread))
        return {"Banking77, %": self.accuracy(model, self._test), "STS-B, Spearman": spearman}

    def _embed(self, encoder: Any, ids: Tensor) -> tuple[Tensor, Tensor]:
        if self.arguments.packed and encoder.training:  # in groups of like length, to pad less
            lengths, order = (ids != self._words.pad_token_id).sum(1).sort()
            groups = zip(order.chunk(GROUPS), lengths.chunk(GROUPS), strict=True)
            means = [self._mean(encoder, ids[rows, : own[-1]]) for rows, own in groups]
            mean = torch.cat(means)[order.argsort()]
        else:
            mean = self._mean(encoder, ids)
        return mean, F.normalize(mean, dim=1)

    def _mean(self, encoder: Any, ids: Tensor) -> Tensor:
        mask = ids != self._words.pad_token_id
        states = encoder(input_ids=ids, attention_mask=mask).last_hidden_state
        return (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
