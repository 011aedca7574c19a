"""A chat model learns all of Banking77's labels, and must still follow instructions."""

from __future__ import annotations

import argparse

import torch
from torch import nn

from . import texts
from .chat_model import is_too_short
from .digests import digest
from .instructions import BROKEN, PROMPTS, RULES, InstructionScenario
from .scenario import Score

TEST_QUERIES = 1000
_KEPT = (BROKEN, RULES, PROMPTS)
"""Rivals are chosen by the first, since a bare label follows many of IFEval's rules."""


class Intents(InstructionScenario):
    """The new task is Banking77, and the test is IFEval."""

    usual_steps = 300
    usual_batch_size = 16
    rate = 1e-4
    lora_rate = 5e-4

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        train = texts.banking77(arguments.data, "train")
        test = self.to_test(texts.banking77(arguments.data, "test"), TEST_QUERIES)
        self.train = self.tokenized(train)
        self._test = self.tokenized(test)
        self.data_digest = digest(train, test, self.prompts)

    def scores(self, model: nn.Module) -> dict[str, Score]:
        """Returns the accuracy on Banking77, and how IFEval's prompts are answered."""
        accuracy = Score.percent(self.judge(model, self._test).exact)
        kept = self.instruction_scores(model, is_too_short)
        return {"Banking77, %": accuracy} | {name: kept[name] for name in _KEPT}
