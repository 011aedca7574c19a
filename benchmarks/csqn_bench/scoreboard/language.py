"""What the scenarios with a causal language model share."""

from __future__ import annotations

import argparse
import hashlib
from collections.abc import Sequence
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.pytorch_utils import Conv1D

from csqn_ext.integrations.transformers import CHATS, LENGTH, SAMPLES, sample_batches

from .. import files
from ..errors import BenchError
from .packing import Sample, packed
from .scenario import LORA_RANK, Batch, Scenario, in_chunks

IGNORED = -100


class LanguageScenario(Scenario):
    """The embeddings stay frozen. The model writes its own old data."""

    interval_at_our_cost = 4
    packs = False
    """Whether the new task's and the tests' batches are `packed`."""

    def __init__(self, arguments: argparse.Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        with self.loading():
            self.tokenizer = AutoTokenizer.from_pretrained(self.source)

    def load(self) -> nn.Module:
        model = AutoModelForCausalLM.from_pretrained(self.source).float()
        for module in model.modules():
            if isinstance(module, nn.Embedding):
                module.requires_grad_(False)
        if self.packs:
            self._check_packing(model)
        return model

    def with_lora(self, model: nn.Module) -> nn.Module:
        transposed = any(isinstance(module, Conv1D) for module in model.modules())
        options = {"target_modules": "all-linear", "fan_in_fan_out": transposed}
        return get_peft_model(model, LoraConfig(r=LORA_RANK, lora_alpha=2 * LORA_RANK, **options))

    def collate(self, samples: Sequence[Sample]) -> Batch:
        return packed(samples) if self.packs else _padded(samples)

    def old_batches(self, model: nn.Module) -> list[Batch]:
        """Those that `protect` keeps at seed 0. They are written once, and then cached."""
        key = hashlib.sha256(f"{self.source} {SAMPLES}".encode()).hexdigest()[:12]
        if not (path := self.arguments.out / "cache" / f"sampled-{key}.pt").exists():
            chats = CHATS if self.tokenizer.chat_template else 0
            options: dict[str, Any] = {"samples": SAMPLES, "length": LENGTH}
            options |= {"chats": chats, "generator": torch.Generator().manual_seed(0)}
            batches = sample_batches(model, self.tokenizer, **options)
            with files.atomic(path) as stream:
                torch.save([b for b in batches if not chats or b["labels"][0, 0] < 0], stream)
        return torch.load(path, map_location=self.device, weights_only=True)

    def old_outputs(self, model: Any, batch: Batch) -> Tensor:
        """The logits for the labelled tokens; no others are computed."""
        labelled = batch["labels"][:, 1:] != IGNORED
        with model.get_output_embeddings().register_forward_pre_hook(
            lambda _, inputs: inputs[0][:, :-1][labelled][None]
        ):
            inputs = {name: tensor for name, tensor in batch.items() if name != "labels"}
            return model(**inputs, use_cache=False).logits[0]

    def protection(self, model: nn.Module, keeps: bool) -> dict[str, Any]:
        return {} if keeps else {"keep": 0}

    def tokens(self, text: str) -> list[int]:
        return self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    def judge(self, model: nn.Module, samples: Sequence[Sample]) -> tuple[Tensor, Tensor]:
        """Per sample: its answer's summed loss, and whether greedy decoding would give it."""
        losses, exact = torch.zeros(len(samples)), torch.zeros(len(samples), dtype=torch.bool)
        # Neighbours share an opening, or need little padding.
        keys = samples if self.packs else [sum(map(len, sample)) for sample in samples]
        for chunk in in_chunks(sorted(range(len(samples)), key=keys.__getitem__), 16):
            batch = self.placed(self.collate([samples[i] for i in chunk]))
            logits = _packed_logits(model, batch) if self.packs else self.old_outputs(model, batch)
            targets = torch.tensor([t for i in chunk for t in samples[i][1]], device=self.device)
            each = nn.functional.cross_entropy(logits.float(), targets, reduction="none")
            counts = [len(samples[i][1]) for i in chunk]
            parts = each.split(counts), (logits.argmax(1) == targets).split(counts)
            for i, own, hits in zip(chunk, *parts, strict=True):
                losses[i], exact[i] = own.sum().item(), bool(hits.all())
        return losses, exact

    @torch.no_grad()
    def _check_packing(self, model: nn.Module) -> None:
        """A recurrent layer, for one, would pass over the mask, and mix the texts."""
        expected = self.old_outputs(model, _padded(samples := self.train[:2]))
        found = _packed_logits(model, packed(samples))
        if found.shape != expected.shape or not torch.allclose(found, expected, atol=1e-2):
            raise BenchError(f"--packed changes the predictions of {self.source}; leave it out")


def _padded(samples: Sequence[Sample]) -> Batch:
    def padded(rows: list[list[int]], value: int) -> Tensor:
        return pad_sequence([torch.tensor(row) for row in rows], True, value)

    return {
        "input_ids": padded([prompt + answer for prompt, answer in samples], 0),
        "labels": padded([[IGNORED] * len(p) + answer for p, answer in samples], IGNORED),
    }


def _packed_logits(model: nn.Module, batch: Batch) -> Tensor:
    inputs = {name: tensor for name, tensor in batch.items() if "labels" not in name}
    return model(**inputs, use_cache=False).logits[0]
