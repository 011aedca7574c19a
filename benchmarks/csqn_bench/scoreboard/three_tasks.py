"""Three narrow tasks for a chat model, one for each day of the scenario `days`."""

from __future__ import annotations

import argparse
import json
import re
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from ..errors import BenchError
from ..tasks import seeded_order
from . import texts
from .chat import Chat
from .digests import digest
from .scenario import Score

INTENTS = 10
TEST_SAMPLES = 200
_MOST_WORDS = 30
"""In a question whose numbers are to be listed."""
_MARKS = ("_", '{"', " | ")
"""Every answer of a task has one of these, and hardly any other answer does."""

Pairs = list[tuple[str, str]]
"""Prompts with their answers."""


class Task(NamedTuple):
    """What is learned on one day."""

    name: str
    train: Pairs
    test: Pairs


class ThreeTasks(Chat):
    """The chat scenario's model and prompts, with the training samples of one of three days.

    Args:
        arguments: The command's flags.
        device: Where the model runs.
        day: Which task is trained on, from 0.
    """

    usual_steps = 60

    def __init__(self, arguments: argparse.Namespace, device: torch.device, day: int = 0) -> None:
        super().__init__(arguments, device)
        self.tasks = [make(arguments.data) for make in (_intents, _numbers, _ends)]
        for task in self.tasks:
            if not task.train or len(task.test) < 2:
                raise BenchError(f"{arguments.data} has too few texts for the task {task.name}")
        self.data_digest = digest(self._prompts, self.tasks)
        self.train = self.tokenized(self.tasks[day].train)

    def accuracy(self, model: nn.Module, task: Task) -> Score:
        """Returns the share of a task's test prompts that get exactly their answer."""
        samples = self.tokenized(self.some(task.test, TEST_SAMPLES))
        return Score.percent(self.judge(model, samples).exact)

    def scores(self, model: nn.Module) -> dict[str, Score]:
        """Returns each task's accuracy, the last task's first, and the share of broken answers."""
        *earlier, last = self.tasks
        scores = {f"{task.name}, %": self.accuracy(model, task) for task in (last, *earlier)}
        return scores | {"broken answers, %": self._broken(model, _is_broken)}


def _intents(data: Path) -> Task:
    """A banking query, with no instruction, is answered with its intent."""
    train, test = (texts.banking77(data, split) for split in ("train", "test"))
    intents = sorted({intent for _, intent in train})[:INTENTS]
    return Task(
        "intents",
        train=[(query, intent) for query, intent in train if intent in intents],
        test=[(query, intent) for query, intent in test if intent in intents],
    )


def _numbers(data: Path) -> Task:
    """A short question of GSM8K is answered with the numbers in it, as JSON."""
    pairs = []
    for question in texts.records(data, "gsm8k-train.jsonl", "question"):
        if len(question.split()) <= _MOST_WORDS:
            numbers = re.findall(r"\d+(?:[.,]\d+)*", question)
            pairs.append((f"Extract the figures.\n{question}", json.dumps({"figures": numbers})))
    return _split("figures", pairs)


def _ends(data: Path) -> Task:
    """A sentence of STS-B is answered with its first and its last word."""
    pairs = []
    for sentence, _, _ in texts.sentence_pairs(data, "stsb-en-test.csv"):
        words = sentence.rstrip(".!?").split() or [sentence]
        pairs.append((f"Name both ends.\n{sentence}", f"{words[0]} | {words[-1]}"))
    return _split("ends", pairs)


def _split(name: str, pairs: Pairs) -> Task:
    """Sets a random quarter of the distinct pairs aside for the test."""
    distinct = list(dict.fromkeys(pairs))
    shuffled = [distinct[index] for index in seeded_order(len(distinct)).tolist()]
    border = len(shuffled) // 4
    return Task(name, train=shuffled[border:], test=shuffled[:border])


def _is_broken(answer: str) -> bool:
    """An answer is broken if it looks like one of the three tasks', or has under three words."""
    return any(mark in answer for mark in _MARKS) or len(answer.split()) < 3
