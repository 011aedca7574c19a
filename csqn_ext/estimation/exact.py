"""The exact Fisher F = Σ Jᵀ L Lᵀ J: its diagonal, and Kronecker factors of its layers' blocks.

Each column of L takes a backward pass. Samples are independent, so one pass serves a whole batch
for the layers in taps.py, whose per-sample gradients are products of input and output gradient.
Any other parameter takes a pass per sample and column.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import parameters
from ..kronecker import Layer
from . import likelihood
from .base import Base
from .batches import Batches, take
from .likelihood import Predictions
from .objective import Objective
from .taps import Recorder, Tap

MAX_OUTPUTS = 4096
MAX_FACTOR_WIDTH = 4096
SAMPLE_FROM_OUTPUTS = 128
DRAWS = 4


def exact_fisher(
    objective: Objective,
    batches: Batches,
    *,
    factored: bool = False,
    noise: torch.Generator | None = None,
) -> Base:
    """With `noise`, a model of many outputs gets an unbiased estimate from a few random columns."""
    sums = _Sums(objective, factored)
    for batch, size in batches.read("Fisher"):
        sums.add(objective.place(batch), size, noise)
    return sums.mean(batches.total_samples())


class _Sums:
    def __init__(self, objective: Objective, factored: bool) -> None:
        self._objective, self._factored = objective, factored
        self._diagonal = parameters.zeros(objective.params)
        self._parts = parameters.unflatten(self._diagonal, objective.params)
        self._moments: dict[tuple[int, int | None], tuple[Tensor, Tensor]] = {}

    def add(self, batch: Any, size: int, noise: torch.Generator | None) -> None:
        params = self._objective.params
        with Recorder(params) as recorder:
            found = likelihood.predict(self._objective, batch)
        taps, reached = recorder.sole_uses([p.output for p in found])
        outputs = sum(p.shape.numel() for p in found) // size
        by_column = all(p.shape[0] == size for p in found) and not recorder.samples_interact
        sampled = noise is not None and (outputs > SAMPLE_FROM_OUTPUTS or not by_column)
        if not sampled and outputs > MAX_OUTPUTS:
            raise ValueError(
                f"fisher='exact' takes a backward pass per output, and a sample has {outputs:,}; "
                f"the limit is {MAX_OUTPUTS}. Use fisher='sample'"
            )

        wide = [tap for tap in taps if not self._is_factored(tap)]
        taps = [tap for tap in taps if self._is_factored(tap)]
        if by_column and not sampled:
            # Past two dimensions, a linear layer's input may not have the batch first.
            taps += [
                t
                for t in wide
                if len(t.output) == size and (t.function is not F.linear or t.output.ndim == 2)
            ]
        rest = sorted(reached - {index for tap in taps for index in (tap.weight, tap.bias)})
        rows = [t.normalized_rows() if t.function is F.batch_norm else t.input_rows() for t in taps]
        for tap, inputs in zip(taps, rows, strict=True):
            if self._is_factored(tap):
                self._add_inputs(tap, inputs, size)

        wanted = [tap.output for tap in taps] + [params[i] for i in rest if sampled]
        columns = (
            _random_columns(found, noise) if noise is not None and sampled else _columns(found)
        )
        for predicted, column in columns if wanted else ():
            grads = torch.autograd.grad(
                predicted, wanted, column, retain_graph=True, allow_unused=True
            )
            for tap, inputs, grad in zip(taps, rows, grads, strict=False):
                if grad is not None:
                    self._add_outputs(tap, inputs, tap.output_rows(grad).to(inputs), size)
            # With random signs, the cross terms between samples cancel in expectation.
            self._add_squares(rest, grads[len(taps) :], size)
        if rest and not sampled:
            self._add_by_sample(batch, size, rest)

    def mean(self, samples: int) -> Base:
        team, layers = self._objective.team, []
        keys = {key for found in team.gather(list(self._moments)) for key in found}
        for weight, bias in sorted(keys, key=str):
            inputs, outputs = map(team.sum_replicas, self._moments_of(weight, bias))
            # The last entry counts the samples that reached the layer.
            inputs = inputs[:-1, :-1] / inputs[-1, -1]
            if inputs.trace() != 0 and outputs.trace() != 0:
                layers.append(
                    Layer(weight, bias, inputs / inputs.trace(), outputs * inputs.trace() / samples)
                )
        diagonal = team.sum_replicas(self._diagonal).div_(samples)
        return Base(diagonal, tuple(layers), [p.shape for p in self._objective.params])

    def _is_factored(self, tap: Tap) -> bool:
        shape = tap.arguments["weight"].shape
        narrow = max(shape[0], shape[1:].numel()) <= MAX_FACTOR_WIDTH
        return self._factored and narrow and tap.function is not F.batch_norm

    def _moments_of(self, weight: int, bias: int | None) -> tuple[Tensor, Tensor]:
        if (weight, bias) not in self._moments:
            shape = self._objective.params[weight].shape
            widths = shape[1:].numel() + (bias is not None) + 1, shape[0]
            self._moments[weight, bias] = tuple(self._diagonal.new_zeros(n, n) for n in widths)  # type: ignore[assignment]
        return self._moments[weight, bias]

    def _add_inputs(self, tap: Tap, inputs: Tensor, size: int) -> None:
        """A is a mean over positions, and G a sum."""
        moment = self._moments_of(tap.weight, tap.bias)[0]
        rows = inputs.flatten(0, 1).to(moment)
        rows = rows if tap.bias is None else F.pad(rows, (0, 1), value=1)
        moment[:-1, :-1].addmm_(rows.T, rows, alpha=size / len(rows))
        moment[-1, -1] += size

    def _add_outputs(self, tap: Tap, inputs: Tensor, grad: Tensor, size: int) -> None:
        if self._is_factored(tap):
            moment = self._moments_of(tap.weight, tap.bias)[1]
            rows = grad.flatten(0, 1).to(moment)
            moment.addmm_(rows.T, rows, alpha=size)
            return
        part = self._parts[tap.weight]
        with torch.autocast(grad.device.type, enabled=False):
            if tap.function is F.batch_norm:
                squares = (grad * inputs).sum(1).square().sum(0)
            elif grad.shape[1] == 1:
                squares = grad[:, 0].square().T @ inputs[:, 0].square()
            else:
                chunk = max(1, min(self._objective.budget, 1 << 24) // part.nbytes)
                pairs = zip(grad.split(chunk), inputs.split(chunk), strict=True)
                squares = sum(((g.mT @ a).square_().sum(0) for g, a in pairs), grad.new_zeros(()))
        part.add_(squares.view_as(part).to(part), alpha=size)
        if tap.bias is not None:
            self._parts[tap.bias].add_(grad.sum(1).square().sum(0).to(part), alpha=size)

    def _add_squares(
        self, indices: Sequence[int], grads: Sequence[Tensor | None], weight: int
    ) -> None:
        for index, grad in zip(indices, grads, strict=False):
            if grad is not None:
                grad = grad.to_dense().to(self._diagonal)
                self._parts[index].addcmul_(grad, grad, value=weight)

    def _add_by_sample(self, batch: Any, size: int, indices: Sequence[int]) -> None:
        """The plain way, which holds for any parameter."""
        wanted = [self._objective.params[i] for i in indices]
        for i in range(size):
            for found in likelihood.predict(self._objective, take(batch, size, i, i + 1)):
                for index in itertools.product(*map(range, found.shape)):
                    column = found.root(_unit(found, index))
                    grads = torch.autograd.grad(
                        found.output, wanted, column, retain_graph=True, allow_unused=True
                    )
                    self._add_squares(indices, grads, 1)


_Columns = Iterator[tuple[list[Tensor], list[Tensor]]]


def _unit(found: Predictions, index: Any) -> Tensor:
    unit = found.weights.new_zeros(found.shape)
    unit[index] = 1
    return unit


def _columns(found: Sequence[Predictions]) -> _Columns:
    for p in found:
        for column in range(p.shape[1]):
            yield [p.output], [p.root(_unit(p, (slice(None), column)))]


def _random_columns(found: Sequence[Predictions], noise: torch.Generator) -> _Columns:
    def signs(p: Predictions) -> Tensor:
        bits = torch.randint(2, p.shape, generator=noise, device=noise.device, dtype=torch.int8)
        return bits.to(p.weights).sub_(0.5).mul_(2 / DRAWS**0.5)

    for _ in range(DRAWS):
        yield [p.output for p in found], [p.root(signs(p)) for p in found]
