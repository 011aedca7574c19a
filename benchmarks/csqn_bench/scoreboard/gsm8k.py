"""A chat model learns worked answers to word problems, and must still follow instructions."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

import torch
from torch import nn

from ..errors import BenchError
from . import texts
from .digests import digest
from .instructions import BROKEN, ENDED, PROMPTS, RULES, InstructionScenario
from .scenario import Score

MOST_LINES = 3
"""Only problems that are worked in so many lines are used. They are over half, and the cheapest."""
TEST_PROBLEMS = 100
RESULT_MARK = "####"
"""GSM8K puts this before each result."""
_KEPT = (ENDED, RULES, BROKEN, PROMPTS)
"""Rivals are chosen by the first, which is what plain fine-tuning loses."""
_CALCULATOR_NOTE = re.compile(r"<<.*?>>")


class WordProblems(InstructionScenario):
    """The new task is GSM8K, and the test is IFEval."""

    usual_steps = 1000
    usual_batch_size = 4
    rate = 3e-5
    lora_rate = 2e-4
    blends = (0.5,)

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        train = _problems(arguments.data, "train")
        test = self.to_test(_problems(arguments.data, "test"), TEST_PROBLEMS)
        self.train = self.tokenized(train)
        self._test = self.tokenized(test)
        self.data_digest = digest(train, test, self.prompts)

    def scores(self, model: nn.Module) -> dict[str, Score]:
        """Returns the loss per token on GSM8K's answers, and how IFEval's prompts are answered."""
        lengths = torch.tensor([len(answer) for _, answer in self._test])
        losses = self.judge(model, self._test).losses / lengths
        kept = self.instruction_scores(model, lambda answer: RESULT_MARK in answer)
        return {"GSM8K, loss": Score.of(losses)} | {name: kept[name] for name in _KEPT}


def _problems(data: Path, split: str) -> list[tuple[str, str]]:
    """Returns the short problems with their answers, without the notes for a calculator."""
    name = f"gsm8k-{split}.jsonl"
    problems = []
    for question, answer in texts.records(data, name, "question", "answer"):
        if not isinstance(answer, str) or not answer.strip():
            raise BenchError(f"{name}: the answer to {question!r:.60} must be a text")
        working, _, _ = answer.partition(RESULT_MARK)
        if len(working.strip().splitlines()) <= MOST_LINES:
            problems.append((question, _CALCULATOR_NOTE.sub("", answer)))
    if len(problems) < 2:
        raise BenchError(f"{name} has too few problems of at most {MOST_LINES} lines")
    return problems
