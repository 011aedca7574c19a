"""An English language model learns German, and must keep its English and its code."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import nn

from . import language_models, texts
from .digests import digest
from .language import LanguageScenario
from .packing import Sample
from .scenario import Score

PASSAGE_TOKENS = 64
TEST_PASSAGES = 32
LAST_WORDS = 400


class German(LanguageScenario):
    """The new task is STS-B's German sentences. The tests are LAMBADA and Python's argparse.py."""

    model_name = "distilbert/distilgpt2"
    usual_steps = 160
    usual_batch_size = 4
    rate = 3e-4
    lora_rate = 2e-3

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        train = self._distinct_sentences("stsb-de-train.csv")
        test = self._distinct_sentences("stsb-de-test.csv")
        seen = set(train)
        self.train = self._passages(train)

        lambada = self.to_test(texts.records(arguments.data, "lambada.jsonl", "text"), LAST_WORDS)
        self._last_words = [self._last_word(text) for text in lambada]
        self.data_digest = digest(train, test, lambada)
        held_out = {
            "German": [sentence for sentence in test if sentence not in seen],
            "prose": lambada,
            "code": Path(argparse.__file__).read_text(encoding="utf-8").split(),
        }
        self._held_out = {
            name: self.to_test(self._passages(pieces), TEST_PASSAGES)
            for name, pieces in held_out.items()
        }

    def scores(self, model: nn.Module) -> dict[str, Score]:
        """Returns the loss per token on each kind of text, and the accuracy on LAMBADA."""
        scores = {}
        for name, passages in self._held_out.items():
            losses = self.judge(model, passages).losses
            scores[f"{name}, loss"] = Score.of(losses, unit=1 / (PASSAGE_TOKENS - 1))
        scores["LAMBADA, %"] = Score.percent(self.judge(model, self._last_words).exact)
        return scores

    def _distinct_sentences(self, name: str) -> list[str]:
        pairs = texts.sentence_pairs(self.arguments.data, name)
        return list(dict.fromkeys(first for first, _, _ in pairs))

    def _passages(self, pieces: Iterable[str]) -> list[Sample]:
        """Joins texts and cuts them into passages, of which all but the first token is labelled."""
        passages = language_models.passages(self.tokenizer, " ".join(pieces), PASSAGE_TOKENS)
        return [(passage[:1], passage[1:]) for passage in passages]

    def _last_word(self, text: str) -> Sample:
        start, _, word = text.rpartition(" ")
        return self.tokens(start), self.tokens(f" {word}")
