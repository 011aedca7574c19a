"""An English language model learns German, and must keep its English and its code."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import nn

from . import texts
from .language import LanguageScenario
from .packing import Sample
from .scenario import Score, in_chunks

LENGTH, PASSAGES, LAST_WORDS = 64, 32, 400


class German(LanguageScenario):
    model_name = "distilbert/distilgpt2"
    steps, batch_size, rate, lora_rate = 160, 4, 3e-4, 2e-3

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        sentences = [
            dict.fromkeys(pair[0] for pair in texts.sentence_pairs(arguments.data, name))
            for name in ("stsb-de-train.csv", "stsb-de-test.csv")
        ]
        self.train = self._passages(sentences[0])
        test = self._passages(s for s in sentences[1] if s not in sentences[0])
        lambada = self.some(texts.records(arguments.data, "lambada.jsonl", "text"), LAST_WORDS)
        parts = (text.rpartition(" ") for text in lambada)
        self._last_words = [
            (self.tokens(start), self.tokens(f" {word}")) for start, _, word in parts
        ]
        code = Path(argparse.__file__).read_text(encoding="utf-8").split()
        held_out = {"German": test, "prose": self._passages(lambada), "code": self._passages(code)}
        self._held_out = {name: self.some(found, PASSAGES) for name, found in held_out.items()}

    def scores(self, model: nn.Module) -> dict[str, Score]:
        losses = {
            f"{name}, loss": Score.of(self.judge(model, passages)[0], 1 / (LENGTH - 1))
            for name, passages in self._held_out.items()
        }
        return losses | {"LAMBADA, %": Score.percent(self.judge(model, self._last_words)[1])}

    def _passages(self, pieces: Iterable[str]) -> list[Sample]:
        ids = self.tokens(" ".join(pieces))
        return [([*p[:1]], [*p[1:]]) for p in in_chunks(ids, LENGTH) if len(p) == LENGTH]
