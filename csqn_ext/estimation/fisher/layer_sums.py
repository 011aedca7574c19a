"""Sums each layer's two Kronecker factors over one pass of the data.

A weight may be used in ways that share no factor: tied to an embedding, or outside any matrix
product. Each such *route* has its own pair of moments. They are merged at the end, as tasks are.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...curvature.matrix import LayerMatrix
from .. import recomputation
from .global_batch import GlobalBatch
from .moments import Moment
from .placement import Placement, spread
from .recorder import Call
from .rules import Rows

MAX_ROWS = 1024
"""The most rows that a call contributes per batch. Neighbouring pixels are alike."""

ROWS, COLUMNS = 0, 1
RouteKey = tuple[int, bool, str]
"""The weight; whether the route's inputs meet the matrix's rows; and its kind."""


@dataclass(eq=False)
class Route:
    """Its block is outputs ⊗ inputs / count: a sum over rows times a mean over them."""

    outputs: Moment
    inputs: Moment
    count: Tensor


@dataclass(eq=False)
class _Seen:
    """What the backward passes of a batch have shown of one call."""

    live: Tensor
    """Per row, whether the loss depends on it."""
    passes: int = 0
    squares: Tensor | float = 0.0
    """Of a call with groups: the squared output gradients, (groups, outputs of each)."""


class LayerSums:
    def __init__(
        self, matrices: dict[int, LayerMatrix], new_moment: Callable[[int, int], Moment]
    ) -> None:
        """`new_moment` takes a weight's index, and `ROWS` or `COLUMNS`."""
        self._matrices, self._new_moment = matrices, new_moment
        self.routes: dict[RouteKey, Route] = {}
        self._seen: dict[Call, _Seen] = {}

    def route(self, key: RouteKey) -> Route:
        if key not in self.routes:
            weight, flipped, _ = key
            sides = (COLUMNS, ROWS) if flipped else (ROWS, COLUMNS)
            outputs, inputs = (self._new_moment(weight, side) for side in sides)
            self.routes[key] = Route(outputs, inputs, outputs.axes.new_zeros(()))
        return self.routes[key]

    def add_outputs(self, call: Call, rows: Rows, together: GlobalBatch, size: int) -> None:
        """The gradients at a call's outputs, from one backward pass. Their squares count `size`
        times."""
        live = rows.nonzero() & (size > 0)
        seen = self._seen.setdefault(call, _Seen(live))
        seen.live, seen.passes = seen.live | live, seen.passes + 1
        if not live.any():
            return
        grads, weights = _sample(call, rows, live, together, seen.passes)
        grads = grads * weights.sqrt()[:, None, None]
        if call.groups > 1:
            seen.squares = seen.squares + size * grads.square().sum(0)
        for at, route in self._routes_of(call):
            if call.groups == 1 or at.groups_on_inputs:
                placed = _fit(spread(grads.flatten(0, 1), at.outputs), route.outputs, 0)
                route.outputs.add(placed, size)

    def end_batch(self, together: GlobalBatch) -> None:
        """Adds the inputs of the rows that the loss has turned out to depend on."""
        calls, self._seen = self._seen, {}
        for region, neighbours in itertools.groupby(calls, lambda call: call.region):
            with recomputation.reading(region):
                for call in neighbours:
                    inputs = call.inputs()  # under FSDP2, recomputing a region takes all processes
                    if call.rule.lookup:
                        self._add_lookups(call, inputs, calls[call])
                    elif calls[call].live.any():
                        self._add_inputs(call, inputs, calls[call], together)

    def add_squares(self, index: int, matrix: LayerMatrix, grad: Tensor, size: int) -> None:
        """A gradient that reached a layer's weight or bias outside its matrix products."""
        route = self.route((matrix.weight, False, f"other {index == matrix.bias}"))
        squares = grad.to(route.count).square().mul_(size)
        if index == matrix.bias:
            route.outputs.axes += squares
            route.inputs.axes[-1] += squares.sum()
        else:
            squares = matrix.of_weight(squares)
            route.outputs.axes += squares.sum(1)
            route.inputs.axes += _fit(squares.sum(0), route.inputs, 0)
        route.count += squares.sum()

    def weighted(self, weight: int) -> tuple[list[tuple[float, Any]], ...]:
        """The moments that add up to a layer's row factor, and those of its column factor, which
        has trace 1. Their product keeps both partial traces of the sum over the routes."""
        sides: tuple[list[tuple[float, Moment]], ...] = [], []
        total = 0.0
        for (owner, flipped, _), route in sorted(self.routes.items(), key=lambda item: item[0]):
            if owner == weight and (count := route.count.item()):
                rows, columns = (route.outputs, route.inputs)[:: -1 if flipped else 1]
                sides[ROWS].append((columns.trace() / count, rows))
                sides[COLUMNS].append((rows.trace() / count, columns))
                total += rows.trace() * columns.trace() / count
        if total == 0:
            return ()
        return sides[ROWS], [(share / total, moment) for share, moment in sides[COLUMNS]]

    def _routes_of(self, call: Call) -> Iterator[tuple[Placement, Route]]:
        for at in call.placements:
            flipped = at.transposed != self._matrices[at.weight].transposed
            yield at, self.route((at.weight, flipped, "lookup" if call.rule.lookup else "product"))

    def _add_lookups(self, call: Call, inputs: Rows, seen: _Seen) -> None:
        indices = inputs.view[seen.live]
        for at, route in self._routes_of(call):
            counts = torch.bincount(indices, minlength=call.shape[0]).to(route.count)
            route.inputs.axes += _fit(spread(counts, at.inputs), route.inputs, 0)
            route.count += len(indices)

    def _add_inputs(self, call: Call, rows: Rows, seen: _Seen, together: GlobalBatch) -> None:
        """Groups share the factor of one side. The other is diagonal, and has their sizes."""
        inputs, weights = _sample(call, rows, seen.live, together, 0)
        one, count = float(call.bias is not None), weights.sum()
        for at, route in self._routes_of(call):
            if isinstance(seen.squares, Tensor):
                energies = (weights[:, None, None] * inputs.square()).sum(0)
                if at.groups_on_inputs:
                    shares = seen.squares.sum(1, keepdim=True) / seen.squares.sum().clamp(min=1e-37)
                    squares = spread((shares * energies).flatten(), at.inputs)
                    route.inputs.axes += _fit(squares, route.inputs, 0)
                    route.count += count
                    continue
                sizes = energies.sum(1, keepdim=True) / count + one
                squares = (seen.squares * sizes / sizes.mean().clamp(min=1e-37)).flatten()
                route.outputs.axes += _fit(spread(squares, at.outputs), route.outputs, 0)
            placed = _fit(spread(inputs, at.inputs), route.inputs, one)
            route.inputs.add((placed * weights.sqrt()[:, None, None].to(placed)).flatten(0, 1), 1)
            route.count += count * call.groups


def _sample(
    call: Call, rows: Rows, live: Tensor, together: GlobalBatch, draw: int
) -> tuple[Tensor, Tensor]:
    """Some of the live rows as (rows, groups, features), and how many each stands for."""
    most = MAX_ROWS // min(call.groups, 4)  # each group gives a row of its own
    chosen, weights = together.choose(live, most, call.number, draw)
    taken = rows.take(chosen).unflatten(1, (call.groups, -1))
    return taken, weights.to(taken)


def _fit(features: Tensor, moment: Moment, bias: float) -> Tensor:
    """In the moment's dtype, and with this value in the bias's place if the moment has one."""
    features = features.to(moment.axes)
    missing = len(moment.axes) - features.shape[-1]
    return F.pad(features, (0, missing), value=bias) if missing else features
