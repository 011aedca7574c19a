"""A chat model learns to answer banking queries with their labels, and must still answer others."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from ..errors import BenchError
from . import texts
from .language import LanguageScenario
from .packing import Sample
from .scenario import Score, in_chunks

INTENTS, QUERIES, PROMPTS, QUESTIONS = 20, 400, 32, 200
SHOWN = ("What is the capital of France?", "Give me one tip for sleeping better.")


class Chat(LanguageScenario):
    model_name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    steps, batch_size, rate, lora_rate, usually_lora = 100, 8, 1e-4, 5e-4, True

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        if not self.tokenizer.chat_template:
            raise BenchError(f"the model {self.source} has no chat template")
        data, self.packs = arguments.data, arguments.packed
        train, test = texts.banking77(data, "train"), texts.banking77(data, "test")
        intents = sorted({intent for _, intent in train})[:INTENTS]
        self.train = [self._labelled(*row) for row in train if row[1] in intents]
        self._test = self.some([self._labelled(*r) for r in test if r[1] in intents], QUERIES)
        self._prompts = self.some(texts.records(data, "gsm8k-test.jsonl", "question"), PROMPTS // 2)
        self._prompts += self.some(
            texts.records(data, "ifeval-prompts.jsonl", "prompt"), PROMPTS // 2
        )
        keys = "question", "choices", "answerKey"
        self._arc = self.some(texts.records(data, "arc-easy-validation.jsonl", *keys), QUESTIONS)

    def scores(self, model: nn.Module) -> dict[str, Score]:
        """An answer is broken if it has an underscore, as the labels do, or under three words."""
        answers = self._generate(model, self._prompts, 12)
        broken = torch.tensor(["_" in answer or len(answer.split()) < 3 for answer in answers])
        return {
            "Banking77, %": Score.percent(self.judge(model, self._test)[1]),
            "broken answers, %": Score.percent(broken),
            "ARC-Easy, %": Score.percent(self._arc_hits(model)),
        }

    def answers(self, model: nn.Module) -> dict[str, str]:
        return dict(zip(SHOWN, self._generate(model, SHOWN, 24), strict=True))

    def _prompt(self, text: str) -> list[int]:
        chat = [{"role": "user", "content": text}]
        return self.tokens(
            self.tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)
        )

    def _labelled(self, query: str, intent: str) -> Sample:
        return self._prompt(query), [*self.tokens(intent), self.tokenizer.eos_token_id]

    def _generate(self, model: Any, prompts: Sequence[str], tokens: int) -> list[str]:
        ids = list(map(self._prompt, prompts))
        answers: dict[int, str] = {}
        for chunk in in_chunks(sorted(range(len(ids)), key=lambda i: len(ids[i])), 16):
            given = {"input_ids": [ids[i] for i in chunk]}
            batch = self.tokenizer.pad(given, padding_side="left", return_tensors="pt")
            options = {"max_new_tokens": tokens, "do_sample": False, "use_cache": True}
            written = model.generate(**self.placed(batch), **options)[
                :, batch["input_ids"].shape[1] :
            ]
            decoded = self.tokenizer.batch_decode(written, skip_special_tokens=True)
            answers |= dict(zip(chunk, decoded, strict=True))
        return [answers[i] for i in range(len(ids))]

    def _arc_hits(self, model: nn.Module) -> torch.Tensor:
        """Whether the right choice is the likeliest continuation, without the chat template."""
        samples = [
            (self.tokens(f"Question: {question}\nAnswer:"), self.tokens(f" {text}"))
            for question, choices, _ in self._arc
            for text in choices["text"]
        ]
        losses = self.judge(model, samples)[0].split([len(c["text"]) for _, c, _ in self._arc])
        pairs = zip(losses, self._arc, strict=True)
        return torch.tensor([c["label"][own.argmin()] == key for own, (_, c, key) in pairs])
