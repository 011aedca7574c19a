"""A chat model learns to answer banking queries with their labels, and must still answer others."""

from __future__ import annotations

import argparse
from collections.abc import Callable

import torch
from torch import nn

from . import texts
from .chat_model import ChatScenario, is_too_short
from .digests import digest
from .scenario import Score

INTENTS = 20
TEST_QUERIES = 400
TEST_PROMPTS = 32


class Chat(ChatScenario):
    """The new task is Banking77. The test is the answers to prompts of GSM8K and IFEval."""

    usual_steps = 100
    usual_batch_size = 8
    rate = 1e-4
    lora_rate = 5e-4

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        train = texts.banking77(arguments.data, "train")
        test = texts.banking77(arguments.data, "test")
        intents = sorted({intent for _, intent in train})[:INTENTS]
        self.train = self.tokenized(row for row in train if row[1] in intents)
        samples = self.tokenized(row for row in test if row[1] in intents)
        self._test = self.to_test(samples, TEST_QUERIES)

        sums = texts.records(arguments.data, "gsm8k-test.jsonl", "question")
        instructions = texts.records(arguments.data, "ifeval-prompts.jsonl", "prompt")
        self._prompts = self.to_test(sums, TEST_PROMPTS // 2)
        self._prompts += self.to_test(instructions, TEST_PROMPTS // 2)
        self.data_digest = digest(train, test, self._prompts)

    def scores(self, model: nn.Module) -> dict[str, Score]:
        """Returns the accuracy on Banking77, and the share of broken answers."""
        return {
            "Banking77, %": Score.percent(self.judge(model, self._test).exact),
            "broken answers, %": self._broken(model, _is_broken),
        }

    def _broken(self, model: nn.Module, is_broken: Callable[[str], bool]) -> Score:
        """Returns the share of the other prompts whose answer begins in a broken way."""
        answers = self.generate(model, self._prompts, max_tokens=12)
        return Score.percent(torch.tensor([is_broken(answer.text) for answer in answers]))


def _is_broken(answer: str) -> bool:
    """An answer is broken if it has an underscore, as the labels do, or under three words."""
    return "_" in answer or is_too_short(answer)
