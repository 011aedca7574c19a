"""What a tokenizer's chat template puts around a user's turn, as tokens."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

SYSTEM_TURN = "You are a helpful assistant."
_QUESTION = "Lorem"


@dataclass(frozen=True)
class ChatFrame:
    """A chat is `opening`, the user's words, `between`, and the answer."""

    opening: list[int]
    between: list[int]
    stops: frozenset[int]
    """The tokens that end an answer."""

    @property
    def ends(self) -> frozenset[int]:
        """The tokens with which the model ends the user's turn."""
        return self.stops | frozenset(self.between[:1])


def frames_of(tokenizer: Any, most_tokens: float) -> list[ChatFrame]:
    """The frame without a system turn, and then one with it if the template allows that. Frames
    of more than `most_tokens` are left out, and there are none without a template."""
    if not getattr(tokenizer, "chat_template", None):
        return []
    from jinja2 import TemplateError

    core, frames = getattr(tokenizer, "tokenizer", tokenizer), []  # a processor holds one
    special = {*core.all_special_ids, *getattr(core, "added_tokens_decoder", ())}
    for system in ([], [{"role": "system", "content": SYSTEM_TURN}]):
        turns = [*system, {"role": "user", "content": _QUESTION}]
        try:
            text = tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=True)
        except TemplateError:  # as Gemma's refuses a system turn
            continue
        before, found, after = text.rpartition(_QUESTION)
        # A space before the question belongs to its first word, which the model will draw.
        opening, between = (
            core.encode(part, add_special_tokens=False) for part in (before.rstrip(" "), after)
        )
        opening = (
            opening
            or [token for token in (core.bos_token_id, core.eos_token_id) if token is not None][:1]
        )
        stops = frozenset({core.eos_token_id, *between[:1]} & special)
        frame = ChatFrame(opening, between, stops)
        if found and opening and len(opening) + len(between) <= most_tokens and frame not in frames:
            frames.append(frame)
    return frames
