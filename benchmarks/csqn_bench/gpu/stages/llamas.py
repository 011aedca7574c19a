"""Llamas with random weights, built on the device and with as many layers as fit there."""

from __future__ import annotations

import gc
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...environment import total_memory
from ...micro import peak
from ..job import Skipped

LORA_RANK = 16

_USABLE_SHARE = 0.9


@dataclass(frozen=True)
class Shape:
    """The sizes of a Llama, by the names of `LlamaConfig`."""

    vocab_size: int
    hidden_size: int
    intermediate_size: int
    num_hidden_layers: int
    num_attention_heads: int
    num_key_value_heads: int
    max_position_embeddings: int = 2048

    @property
    def weights(self) -> int:
        """Those of its matrices."""
        width = self.hidden_size
        key_width = width * self.num_key_value_heads // self.num_attention_heads
        in_a_layer = width * (2 * width + 2 * key_width + 3 * self.intermediate_size)
        return 2 * self.vocab_size * width + self.num_hidden_layers * in_a_layer


ONE_BILLION = Shape(32000, 2048, 5632, 22, 32, 4)
"""TinyLlama's."""
EIGHT_BILLION = Shape(128256, 4096, 14336, 32, 32, 8)
"""Llama 3's."""
TINY = Shape(96, 32, 64, 2, 4, 2, max_position_embeddings=16)
"""It stands in for both in a rehearsal."""


@dataclass(frozen=True)
class Llama:
    """A model, and what a table should say of it.

    Attributes:
        model: The model, on its device.
        shape: Its sizes, after any shrinking.
        dtype: That of its weights, but for the adapters.
        label: Such as "8.03B, bfloat16, LoRA".
        remark: Says so if it has fewer layers than were asked for.
    """

    model: Any
    shape: Shape
    dtype: torch.dtype
    label: str
    remark: str | None

    def random_tokens(self, samples: int, length: int = 128) -> Tensor:
        """Returns (samples, length) tokens on the CPU, or shorter ones if the model needs that."""
        length = min(length, self.shape.max_position_embeddings)
        return torch.randint(self.shape.vocab_size, (samples, length))


def build(shape: Shape, device: torch.device, *, lora: bool) -> Llama:
    """Builds a Llama in bfloat16, or in float32 on a GPU that is too old for that.

    Args:
        shape: The sizes that are wanted.
        device: Where it is built. On the CPU, `TINY` takes the shape's place.
        lora: Whether adapters are to be trained, and not the weights themselves.
    """
    if device.type == "cpu":
        shape = TINY
    is_old_gpu = device.type == "cuda" and not peak.has_bfloat16(device)
    dtype = torch.float32 if is_old_gpu else torch.bfloat16
    # Under LoRA, half is left for activations. Otherwise there are two models, each with gradients
    # and two moments, and our own state and scratch.
    bytes_per_weight = 2 * dtype.itemsize if lora else 8 * dtype.itemsize + 16
    fitted = shrunk_to_fit(shape, free_bytes(device) / bytes_per_weight)

    model = random_model(fitted, device, dtype)
    size = "tiny" if shape == TINY else f"{fitted.weights / 1e9:.2f}B"
    label = f"{size}, {str(dtype).removeprefix('torch.')}"
    if lora:
        import peft

        adapters = peft.LoraConfig(r=LORA_RANK, target_modules="all-linear", task_type="CAUSAL_LM")
        model = peft.get_peft_model(model, adapters)
        label += ", LoRA"
    remark = None
    if fitted != shape:
        remark = (
            f"only {fitted.num_hidden_layers} of {shape.num_hidden_layers} layers fit in memory"
        )
    return Llama(model, fitted, dtype, label, remark)


def shrunk_to_fit(shape: Shape, most_weights: float) -> Shape:
    """Returns the shape with as many of its layers as leave it within so many weights."""
    for layers in range(shape.num_hidden_layers, 0, -1):
        candidate = replace(shape, num_hidden_layers=layers)
        if candidate.weights <= most_weights:
            return candidate
    raise Skipped("not even one layer of the model fits in this GPU's memory")


def random_model(shape: Shape, device: torch.device, dtype: torch.dtype) -> Any:
    """Draws the weights on the device and in their dtype. On a CPU, 8B would take minutes."""
    from transformers import LlamaConfig, LlamaForCausalLM

    config = LlamaConfig(**asdict(shape), use_cache=False)
    usual_dtype = torch.get_default_dtype()
    torch.manual_seed(0)
    torch.set_default_dtype(dtype)
    try:
        with device:
            return LlamaForCausalLM(config)
    finally:
        torch.set_default_dtype(usual_dtype)


def trainer(model: Any, ids: Tensor, labels: Tensor, folder: str, **options: Any) -> Any:
    """Returns a Trainer that clips and logs at every step, and prints nothing.

    Args:
        model: A causal language model, on its device.
        ids: The (samples, length) tokens to train on.
        labels: Of the same shape.
        folder: For the checkpoints.
        options: Further fields of `TrainingArguments`.
    """
    from transformers import PrinterCallback, Trainer, TrainingArguments

    arguments = TrainingArguments(
        output_dir=folder,
        use_cpu=model.device.type == "cpu",
        logging_steps=1,
        report_to=[],
        disable_tqdm=True,
        **options,
    )
    samples = [
        {"input_ids": tokens, "labels": targets}
        for tokens, targets in zip(ids, labels, strict=True)
    ]
    result = Trainer(model=model, args=arguments, train_dataset=samples)
    result.remove_callback(PrinterCallback)
    return result


def free_bytes(device: torch.device) -> float:
    """Lets go of what earlier checks have left, and returns the memory that a check may use."""
    gc.collect()
    if device.type != "cuda":
        return _USABLE_SHARE * total_memory(device)
    torch.cuda.empty_cache()
    free, _ = torch.cuda.mem_get_info(device)
    return _USABLE_SHARE * free
