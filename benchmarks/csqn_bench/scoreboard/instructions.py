"""What the scenarios share in which a chat model must still follow IFEval's instructions."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable

import torch
from torch import nn

from . import ifeval
from .chat_model import ChatScenario
from .scenario import Score

ANSWER_TOKENS = 200

RULES = "IFEval's rules, %"
PROMPTS = "IFEval's prompts, %"
ENDED = "ended turns, %"
BROKEN = "broken answers, %"


class InstructionScenario(ChatScenario):
    """A chat model whose answers to IFEval's prompts are the test of what it keeps.

    Attributes:
        prompts: Those of the test.
    """

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        prompts = ifeval.read(arguments.data)
        self.prompts = self.to_test(prompts, len(prompts))

    def instruction_scores(
        self, model: nn.Module, is_broken: Callable[[str], bool]
    ) -> dict[str, Score]:
        """Answers the prompts, and returns the scores `RULES`, `PROMPTS`, `ENDED` and `BROKEN`."""
        answers = self.generate(model, [prompt.text for prompt in self.prompts], ANSWER_TOKENS)
        followed = ifeval.followed(self.prompts, [answer.text for answer in answers])
        hits = {
            RULES: list(itertools.chain.from_iterable(followed)),
            PROMPTS: [all(rules) for rules in followed],
            ENDED: [answer.has_ended for answer in answers],
            BROKEN: [is_broken(answer.text) for answer in answers],
        }
        return {name: Score.percent(torch.tensor(each)) for name, each in hits.items()}
