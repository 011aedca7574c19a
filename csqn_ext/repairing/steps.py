"""A few gradient steps after the formula, on the cost by which its weight was chosen.

The formula treats each layer on its own. The steps see what the layers do together, and go after
the predictions that are still wrong. Their targets are the fine-tune's own predictions on the new
samples and the base's on the old ones, so they need no labels either.
"""

from __future__ import annotations

import functools
import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..drift import Baseline
from ..replay import references
from ..replay.kept import paired, run
from ..task.objective import Objective, hand_over_gradients
from .samples import Samples
from .updates import Updater
from .versions import Versions

RATE = 0.03
"""The largest step, as a share of the fine-tune's change. Both are a tensor's root mean square."""
FEWEST_ROUNDS = 12
MOST_ROUNDS = 64
"""A round is a step on an old batch and one on a new batch. Within these, each batch has a turn."""

_WARM_UP = 0.15
_LOSS_SCALE = 64.0
"""Keeps gradients from vanishing in float16. The steps do not depend on it."""


class Target(NamedTuple):
    """One kind of data, with the predictions wanted on its fitted batches."""

    samples: Samples
    wanted: Baseline
    price: float
    """What a nat of drift on it costs."""


def take(versions: Versions, indices: Sequence[int], new: Target, old: Target) -> None:
    """Moves the changed tensors with these indices, from where they are now."""
    if not indices:
        return
    noise = torch.Generator().manual_seed(0)
    tensors = [versions.changes[index].tensor for index in indices]
    updaters = [_updater(versions, index, noise) for index in indices]
    most_batches = max(len(target.wanted.batches) for target in (new, old))
    rounds = min(max(most_batches, FEWEST_ROUNDS), MOST_ROUNDS)
    unit = _LOSS_SCALE / max(new.price, old.price)

    for rate, of_old, of_new in zip(rates(rounds), _turns(old), _turns(new), strict=False):
        moves = [functools.partial(updater.step, rate=rate) for updater in updaters]
        for target, turn in ((old, of_old), (new, of_new)):
            with target.samples.running() as objective:
                drift = _drift(objective, target.wanted, turn)
                hand_over_gradients(unit * target.price * drift, tensors, moves)
                del drift  # and its graph, before the model runs again


def rates(rounds: int) -> list[float]:
    """Returns each round's rate: a short rise to `RATE`, and then a linear fall."""
    rising = max(1, round(_WARM_UP * rounds))
    return [
        RATE * min((done + 1) / rising, (rounds - done) / (rounds - rising + 1))
        for done in range(rounds)
    ]


def _updater(versions: Versions, index: int, noise: torch.Generator) -> Updater:
    change = versions.changes[index]
    tuned = versions.tuned(index)
    size = (tuned - change.start_for(tuned)).square().mean().sqrt().item()
    return Updater(change.tensor.data, change.start.shape, size, noise)


def _turns(target: Target) -> Iterator[int]:
    """Yields the indices of the batches that have predictions, again and again in a new order."""
    usable = [index for index, wanted in enumerate(target.wanted.references) if wanted]
    order = random.Random(0)
    while usable:
        yield from order.sample(usable, len(usable))


def _drift(objective: Objective, wanted: Baseline, turn: int) -> Tensor:
    """Runs one batch, and returns its mean drift with a graph."""
    forward = run(objective, wanted.batches[turn], seed=turn)
    drifts = []
    for reference, term in paired(wanted.references[turn], forward):
        drift = references.pull(reference, term, soften=False) / reference["weight"]
        drifts.append(drift.to(forward.loss.device))
    return torch.stack(drifts).sum()
