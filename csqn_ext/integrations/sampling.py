"""Text that a causal language model samples from itself, in place of its training data."""

from __future__ import annotations

import contextlib
import inspect
import math
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..checks import check_count
from ..tracking import names

_TOKENS_AT_ONCE = 8192


def sample_batches(
    model: Any,
    tokenizer: Any,
    *,
    samples: int = 96,
    length: int = 128,
    batch_size: int = 4,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> list[dict[str, Tensor]]:
    """Batches for `consolidate`, drawn from the model's own distribution in eval mode.

    Every second passage starts a document, and the next one is its continuation, as when a long
    text is cut up for training. The model's generation settings play no part: top-k or a
    temperature would leave out the rarer text that it also knows.

    Args:
        model: A causal language model of Transformers, with or without adapters.
        tokenizer: Its tokenizer, for the token that starts a document.
        samples: How many passages.
        length: Tokens in each. More than the model has positions for is refused.
        batch_size: Passages per batch. A batch should be no larger than one of training.
        generator: The source of the draws; by default the global one.
        progress: Whether to show a progress bar; by default only on a terminal.
    """
    check_count("samples", samples, 1), check_count("batch_size", batch_size, 1)
    core: Any = names.unwrapped(model)
    config = getattr(core, "config", None)
    if config is None or getattr(config, "is_encoder_decoder", False) or not core.can_generate():
        raise ValueError(
            f"sample_batches needs a causal language model; got {type(core).__name__}. For any "
            "other, consolidate on inputs like those it was trained on"
        )
    positions = getattr(config, "max_position_embeddings", None) or math.inf
    if check_count("length", length, 2) > positions:
        raise ValueError(f"length is {length}, and the model has only {positions} positions")
    tokens = ("bos_token_id", "eos_token_id")
    starts = (getattr(owner, name, None) for owner in (tokenizer, config) for name in tokens)
    if (start := next((token for token in starts if isinstance(token, int)), None)) is None:
        raise ValueError("the tokenizer has no bos_token or eos_token to start a document with")

    pieces = 2 if 2 * length <= positions else 1
    documents, quiet = -(-samples // pieces), None if progress is None else not progress
    bar = tqdm(desc="Sampling", total=documents * (pieces * length - 1), leave=False, disable=quiet)
    with contextlib.ExitStack() as stack, torch.no_grad(), bar:
        for module in core.modules():
            stack.callback(setattr, module, "training", module.training)
            module.training = False
        device = core.get_input_embeddings().weight.device
        openings = torch.full((documents, 1), start, device=device)
        groups = openings.split(max(1, _TOKENS_AT_ONCE // (pieces * length)))
        text = torch.cat([_continued(core, g, pieces * length, generator, bar) for g in groups])
    return [
        {"input_ids": ids.clone(), "attention_mask": torch.ones_like(ids), "labels": ids.clone()}
        for ids in text.cpu().view(-1, length)[:samples].split(batch_size)
    ]


def _continued(
    model: Any, text: Tensor, length: int, generator: torch.Generator | None, bar: tqdm
) -> Tensor:
    cache: dict[str, Any] = {}
    # Transformers 5 is renaming it, and warns of the old name.
    name = "cache" if "cache" in inspect.signature(model.forward).parameters else "past_key_values"
    while text.shape[1] < length:
        unseen = text[:, -1:] if cache else text
        output = model(
            input_ids=unseen, attention_mask=torch.ones_like(text), use_cache=True, **cache
        )
        if (past := getattr(output, name, None)) is not None:
            cache = {name: past}
        below = output.logits[:, -1].float().softmax(1).cumsum(1)
        device = "cpu" if generator is None else generator.device
        drawn = torch.rand(len(text), 1, generator=generator, device=device).to(below)
        token = torch.searchsorted(below, drawn * below[:, -1:], right=True)
        text = torch.cat([text, token.clamp_(max=below.shape[1] - 1).to(text.device)], 1)
        bar.update(len(text))
    return text
