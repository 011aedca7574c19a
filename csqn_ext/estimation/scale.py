"""Measures by what factor a task's curvature falls short of the model's true drift.

The curvature B treats layers, and a sample's tokens, as independent. Training moves them all the
same way: it settles along d = B⁻¹g for the new task's gradient g. So each *probe* takes g from one
batch with random labels, moves the weights along B⁻¹g, and compares the drift on the next batch
with the predicted dᵀBd / 2.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from .. import parameters
from ..curvature.diagonal import Diagonal
from ..curvature.layered import LayeredTerm
from ..curvature.total import TermSum
from .data.batches import Batches
from .fisher import columns
from .fisher.distributions import Predictions
from .fisher.global_batch import GlobalBatch
from .fisher.likelihood import predict
from .fisher.tempering import Tempering
from .objective import Objective
from .randomness import RandomState

DRIFT = 0.03
"""What a probe aims at: in nats, or as a share of the outputs' variance."""
BATCHES_PER_PROBE, FEWEST_PROBES, MOST_PROBES = 5, 2, 16


def measure_scale(
    objective: Objective,
    batches: Batches,
    base: TermSum,
    tempering: Tempering,
    seed: int,
    guess: float,
) -> float | None:
    """The true drift over the predicted one; None if no probe gave a number. `guess` sets the
    length of the first probe. The weights end bit for bit as they were."""
    count = max(objective.team.gather(batches.count))
    probes = min(max(count // BATCHES_PER_PROBE, FEWEST_PROBES), MOST_PROBES)
    passes = (objective.side_by_side(batches.peek(probes + 1)) for _ in range(probes + 1))
    stream = itertools.islice(itertools.chain.from_iterable(passes), probes + 1)
    logs: list[float] = []
    direction, unit = None, 0.0
    for number, (batch, size, total) in enumerate(stream):
        random, predicted = RandomState(), 0.0
        moved: list[Predictions] = []
        if direction is not None:
            wanted = DRIFT * unit / math.exp(fmean(logs) if logs else math.log(guess))
            with _moved(objective.params, base, *direction, wanted) as predicted:
                moved = _predict_if_finite(objective, batch) if predicted else []
            direction = None
            random.restore()
        forward = predict(objective, batch)
        found = tempering.tempered(forward)
        # The only batch gives one half to the gradient, and the other to the measurement.
        measured = [_half(p, 1) for p in found] if count == 1 else found
        drift = math.nan
        if [p.shape for p in found] == [p.shape for p in moved] and moved:
            drift = math.fsum(p.divergence(q.output) for p, q in zip(measured, moved, strict=True))
        del moved
        shares = objective.team.gather((size, drift, sum(p.unit() for p in found)))
        drift, unit = (sum(s[0] * s[i] for s in shares if s[0]) / total for i in (1, 2))
        if predicted and 0 < drift < math.inf:
            logs.append(math.log(drift / predicted))
        if number < probes:
            found = [_half(p, 0) for p in found] if count == 1 else found
            signs = GlobalBatch(found, size, seed + number, objective.team).signs
            outputs, roots = next(columns.random_columns(found, signs, 1), ([], []))
            roots = [root.mul_((size / total) ** 0.5) for root in roots]
            gradient = objective.flat_gradient(forward.loss, forward.known, outputs, roots)
            direction = _solved(base, gradient)
            del outputs, roots, gradient
        del forward, found, measured
    return objective.team.from_first(lambda: math.exp(_trimmed_mean(logs)) if logs else None)


def _trimmed_mean(values: Sequence[float]) -> float:
    """Without the lowest and the highest fifth."""
    cut = len(values) // 5
    return fmean(sorted(values)[cut : len(values) - cut])


def _half(found: Predictions, which: int) -> Predictions:
    rows = found.counted_rows().tensor_split(2)[which]
    weights = torch.zeros_like(found.weights)
    weights[rows] = 2 * found.weights[rows]
    return replace(found, weights=weights)


def _predict_if_finite(objective: Objective, batch: Any) -> list[Predictions]:
    """Without their graph. A probe may be too long, and the model's loss then not finite."""
    try:
        return [replace(p, output=p.output.detach()) for p in predict(objective, batch).predictions]
    except ValueError:
        if objective.sharded:
            raise
        return []


@torch.no_grad()
def _solved(base: TermSum, gradient: Tensor) -> tuple[Tensor, float]:
    """B⁻¹g as an (N,) vector, and gᵀB⁻¹g."""
    layout, solved = base.layout, torch.zeros_like(gradient)
    given, wanted = layout.split(gradient), layout.split(solved)
    with torch.autocast(gradient.device.type, enabled=False):
        for index, values in base.term(Diagonal).parts(layout).items():
            torch.div(given[index], values, out=wanted[index])
        for term in (term for term in base.terms if isinstance(term, LayeredTerm)):
            for block in term.whole_layers(layout):
                stacks = [part[None] for part in layout.gathered(given, block.indices)]
                for index, piece in next(block.solutions(stacks, 0.0)):
                    wanted[index].copy_(layout.own(index, piece))
        return solved.nan_to_num_(0, 0, 0), layout.sum_shards(solved @ gradient).item()


@contextlib.contextmanager
def _moved(
    params: Sequence[Tensor], base: TermSum, direction: Tensor, energy: float, wanted: float
) -> Iterator[float]:
    """Meanwhile the parameters are moved so far along `direction` that the predicted drift is about
    `wanted`. Yields that prediction, or 0 if there is no such move."""
    if not (0 < energy < math.inf and wanted > 0):
        yield 0.0
        return
    weights = [parameters.local(p).data for p in params]
    steps = base.layout.split(direction.mul_((2 * wanted / energy) ** 0.5))
    before = [weight.clone() for weight in weights]
    try:
        for weight, step, start in zip(weights, steps, before, strict=True):
            weight.copy_(start + step.to(start.device))
        if any(weight.itemsize == 2 for weight in weights):  # rounding has changed the move
            for weight, step, start in zip(weights, steps, before, strict=True):
                step.copy_(weight).sub_(start.to(step))
            wanted = base.layout.sum_shards((direction * base.times(direction)).sum()).item() / 2
        yield wanted
    finally:
        for weight, start in zip(weights, before, strict=True):
            weight.copy_(start)
