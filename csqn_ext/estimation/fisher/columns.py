"""Columns of a root L of the Fisher matrix F = L Lᵀ. Each takes one backward pass of a batch.

A pass serves all rows of a batch at once. They get random signs, so that products between two rows
cancel in expectation: also where samples interact, or a sample has many predictions.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .distributions import Predictions
from .likelihood import Forward
from .recorder import cutting

Columns = Iterator[tuple[list[Tensor], list[Tensor]]]
"""Outputs of the model, and the gradients to send back from them."""


def each_column(found: Sequence[Predictions], noise: torch.Generator) -> Columns:
    """A pass per class. For a layer that takes each sample on its own, the signs drop out."""

    def unit(column: int, width: int, rows: Tensor) -> Tensor:
        values = torch.zeros(len(rows), width, device=noise.device)
        values[:, column] = _signs((len(rows),), noise)
        return values

    for p in found:
        for column in range(p.shape[1]):
            yield [p.output], [p.root(functools.partial(unit, column, p.shape[1]))]


def each_entry(found: Sequence[Predictions]) -> Columns:
    """A pass per prediction and class, which is exact for any model."""
    for p in found:
        for row, column in itertools.product(p.counted_rows().tolist(), range(p.shape[1])):
            yield [p.output], [entry(p, row, column)]


def entry(found: Predictions, row: int, column: int) -> Tensor:
    columns = torch.arange(found.shape[1], device=found.output.device)
    return found.root(lambda rows: (rows[:, None] == row) & (columns == column))


def random_columns(found: Sequence[Predictions], noise: torch.Generator, draws: int) -> Columns:
    """So many random mixtures of all columns: an unbiased estimate at any number of classes."""

    def mixture(width: int, rows: Tensor) -> Tensor:
        return _signs((len(rows), width), noise).to(found[0].weights).mul_(draws**-0.5)

    for _ in range(draws if found else 0):
        roots = [p.root(functools.partial(mixture, p.shape[1])) for p in found]
        yield [p.output for p in found], roots


def remainder_column(forward: Forward, gain: float) -> Columns:
    """The gradient of the terms with no known likelihood. With the batch size as `gain`, its square
    is the mean square of the samples' own gradients."""
    if forward.remainder is not None:
        with cutting(forward.known):
            yield [forward.loss], [torch.full_like(forward.loss, gain**0.5)]


def _signs(shape: tuple[int, ...], noise: torch.Generator) -> Tensor:
    """Eight from each draw, since drawing is what takes the time at a large vocabulary."""
    count, bits = math.prod(shape), torch.arange(8, device=noise.device)
    table = (torch.arange(256, device=noise.device)[:, None] >> bits & 1).float() * 2 - 1
    draws = torch.randint(256, (-(-count // 8),), generator=noise, device=noise.device)
    return table.index_select(0, draws).flatten()[:count].view(shape)
