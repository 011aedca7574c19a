"""What the scenarios with a chat model share: its prompts and its answers."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn

from .. import environment
from ..errors import BenchError
from .language import LanguageScenario
from .packing import Sample
from .scenario import in_chunks

SHOWN = ("What is the capital of France?", "Give me one tip for sleeping better.")
_FEWEST_WORDS = 3
_ANSWERS_AT_ONCE = 32
_ANSWERS_ON_A_LARGE_GPU = 256
"""So many at once can take 8 GB."""
_LARGE_GPU_BYTES = 32e9


class Answer(NamedTuple):
    """What a model has written, and whether it then ended its turn."""

    text: str
    has_ended: bool


def is_too_short(answer: str) -> bool:
    """Returns whether an answer has under three words. A label is a single one."""
    return len(answer.split()) < _FEWEST_WORDS


class ChatScenario(LanguageScenario):
    """A chat model that learns answers to prompts, usually with LoRA."""

    model_name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    usually_lora = True

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        if not self.tokenizer.chat_template:
            raise BenchError(f"the model {self.source} has no chat template")
        self.packs = arguments.packed

    def answers(self, model: nn.Module) -> dict[str, str]:
        """Returns the model's answers to two everyday prompts."""
        answers = self.generate(model, SHOWN, max_tokens=24)
        return {prompt: answer.text for prompt, answer in zip(SHOWN, answers, strict=True)}

    def tokenized(self, pairs: Iterable[tuple[str, str]]) -> list[Sample]:
        """Makes samples of prompts and their answers. Each answer ends its turn."""
        end = self.tokenizer.eos_token_id
        return [(self._prompt(prompt), [*self.tokens(answer), end]) for prompt, answer in pairs]

    def generate(self, model: Any, prompts: Sequence[str], max_tokens: int) -> list[Answer]:
        """Returns the greedy answer to each prompt."""
        ids = [self._prompt(prompt) for prompt in prompts]
        by_length = sorted(range(len(ids)), key=lambda i: len(ids[i]))  # to need little padding
        answers = {}
        for chunk in in_chunks(by_length, self._answers_at_once()):
            unpadded = {"input_ids": [ids[i] for i in chunk]}
            batch = self.tokenizer.pad(unpadded, padding_side="left", return_tensors="pt")
            sequences = model.generate(
                **self.placed(batch), max_new_tokens=max_tokens, do_sample=False, use_cache=True
            )
            prompt_length = batch["input_ids"].shape[1]
            for i, written in zip(chunk, sequences[:, prompt_length:].tolist(), strict=True):
                text = self.tokenizer.decode(written, skip_special_tokens=True)
                answers[i] = Answer(text, self.tokenizer.eos_token_id in written)
        return [answers[i] for i in range(len(ids))]

    def _answers_at_once(self) -> int:
        if self.device.type != "cuda":
            return _ANSWERS_AT_ONCE
        memory = environment.total_memory(self.device)
        return _ANSWERS_ON_A_LARGE_GPU if memory >= _LARGE_GPU_BYTES else _ANSWERS_AT_ONCE

    def _prompt(self, text: str) -> list[int]:
        chat = [{"role": "user", "content": text}]
        return self.tokens(
            self.tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)
        )
