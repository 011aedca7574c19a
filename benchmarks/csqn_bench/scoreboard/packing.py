"""A batch of texts as one row of tokens, with no padding, and with each shared opening only once.

The texts form a tree of tokens. Each token attends to its ancestors and has its position in its own
text, so every prediction is the one that a padded batch gives. Half of a short chat is its system
turn, so this takes well under half the time.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch

from .scenario import Batch

Sample = tuple[list[int], list[int]]
"""The tokens of a prompt, and those of the answer, which alone are labelled."""


def packed(samples: Sequence[Sample]) -> Batch:
    """The arguments of a causal language model, whose logits are then (1, labels, vocabulary)."""
    nodes: dict[tuple[int, int], int] = {}  # from a parent and a token to their place in the row
    predicting, labels = [], []
    for prompt, answer in samples:
        path = [-1]
        for token in (prompt + answer)[:-1]:
            path.append(nodes.setdefault((path[-1], token), len(nodes)))
        predicting += path[len(prompt) :]
        labels += answer
    visible = torch.eye(len(nodes), dtype=torch.bool)
    for (parent, _), node in nodes.items():
        if parent >= 0:
            visible[node] |= visible[parent]
    return {
        "input_ids": torch.tensor([[token for _, token in nodes]]),
        "position_ids": visible.sum(1)[None] - 1,
        "attention_mask": visible[None, None],
        "logits_to_keep": torch.tensor(predicting),
        "labels": torch.tensor([labels]),
        "shift_labels": torch.tensor([labels]),
    }
