"""Records what each layer is given, with how much each row matters to the predictions.

A *row* is a layer's input at one token, pixel or sample. Its weight is the squared length of the
gradient that reaches it from a draw of the predictions, as in the Fisher matrix. So padding has
none, and the token that decides an answer has much. The rows wait in a temporary file until their
layer's turn.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..autograd.columns import random_columns
from ..autograd.distributions import Predictions
from ..autograd.global_batch import GlobalBatch
from ..autograd.likelihood import Forward
from ..autograd.placement import Traced
from ..autograd.recorder import Call, Recorder, find_calls, reached
from ..autograd.rules import Rows
from ..distributed.team import ALONE
from ..drift import Baseline
from ..task import recomputation
from ..task.data.counting import batch_size
from ..task.data.spool import Spool
from .layers import Layer
from .samples import Samples

FEWEST_ROWS = 4096
ROWS_PER_INPUT = 2
"""A layer's rows are thinned to so many for each of its inputs, but to no fewer than the above."""

_TEMPERATURES = (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 1024)
_SUREST = 0.95


def rows_wanted(inputs: int) -> int:
    """Returns about how many rows are kept for a layer with so many inputs."""
    return max(FEWEST_ROWS, ROWS_PER_INPUT * inputs)


class Inputs:
    """The weighted rows of some parameters' layers, on one kind of data.

    Args:
        params: The parameters. A `Layer` names them by their indices.
        spool: Where the rows are kept.

    Attributes:
        reached: The indices of the parameters that the predictions have depended on.
    """

    def __init__(self, params: Sequence[Tensor], spool: Spool) -> None:
        self.reached: set[int] = set()
        self._params = params
        self._spool = spool
        self._places: dict[Layer, list[int]] = defaultdict(list)
        self._traced: Traced = {}
        self._noise = torch.Generator().manual_seed(0)

    def layers_of(self, index: int) -> list[Layer]:
        """Lists a parameter's layers that have rows."""
        return [layer for layer in self._places if layer.weight == index]

    def rows_of(self, layer: Layer) -> Iterator[tuple[Tensor, Tensor]]:
        """Yields a layer's rows on the CPU, some at a time, with their (rows, groups) weights.

        The rows are (rows, groups, inputs), or the (rows,) indices of a lookup.
        """
        for place in self._places.get(layer, ()):
            yield self._spool[place]

    def record(self, samples: Samples, wanted: set[int], runs_all: bool) -> Baseline:
        """Runs the formula's batches forwards and backwards, for the weights with these indices.

        Returns:
            The model's predictions on them; with `runs_all`, on all the fitted batches.
        """
        of_formula = samples.fitted[: samples.for_formula]
        sizes = [batch_size(batch) for batch in of_formula]

        def observe(index: int, forward: Forward) -> None:
            roots = [term.output for term in forward.predictions]
            self.reached.update(reached(roots, self._params))
            if roots and index < len(sizes):
                self._record_pass(forward, sizes[index], index, sizes[index] / sum(sizes), wanted)

        return Baseline.record(samples.reader, samples.fitted if runs_all else of_formula, observe)

    def _record_pass(
        self, forward: Forward, size: int, seed: int, share: float, wanted: set[int]
    ) -> None:
        terms = [_softened(term) for term in forward.predictions]
        roots = [term.output for term in terms]
        calls = find_calls(roots, self._params, traced=self._traced)
        layers = {call: _layers_in(call, wanted) for call in calls}
        calls = [call for call in calls if layers[call]]

        lengths: dict[Call, Tensor] = {}

        def note_lengths(call: Call, gradients: Rows) -> None:
            lengths[call] = _squared_lengths(gradients, call.groups)

        signs = GlobalBatch(terms, size, seed, ALONE).signs
        ((outputs, noise),) = random_columns(terms, signs, draws=1)
        Recorder(roots, self._params, calls).backward(outputs, noise, note_lengths, False)

        uses = Counter(layer for call in lengths for layer in layers[call])
        for region, calls_in_region in itertools.groupby(lengths, lambda call: call.region):
            with recomputation.reading(region):
                for call in calls_in_region:
                    weights = share * lengths[call].cpu()
                    rows = call.inputs()
                    for layer in layers[call]:
                        self._keep(layer, rows, weights, share / uses[layer])

    def _keep(self, layer: Layer, rows: Rows, weights: Tensor, share: float) -> None:
        """Stores a call's rows, or as many as are its `share` of the layer's."""
        if not weights.isfinite().all():
            raise ValueError("a gradient is NaN or infinite; look for them in data or model")
        if layer.lookup:
            self._store(layer, rows.view.long(), weights)
            return
        quota = math.ceil(share * rows_wanted(rows.width // layer.groups))
        chosen, weights = thinned(weights, quota, self._noise)
        if len(chosen) == 0:
            return
        values = rows.take(chosen.to(rows.view.device))
        if layer.features is not None:
            values = values[:, list(layer.features)]
        # The ridge is far larger than what this rounding changes.
        self._store(layer, values.unflatten(1, (layer.groups, -1)).bfloat16(), weights)

    def _store(self, layer: Layer, rows: Tensor, weights: Tensor) -> None:
        self._places[layer].append(len(self._spool))
        self._spool.append((rows, weights))


def thinned(weights: Tensor, quota: int, noise: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draws at most `quota` rows by their weights, such that weighted sums stay unbiased.

    Args:
        weights: (rows, groups), on the CPU.
        quota: If no more rows than this have a weight, all of those are taken.
        noise: The source of the draw.

    Returns:
        The drawn rows' indices in ascending order, and their new weights.
    """
    totals = weights.sum(1).double()
    live = totals.nonzero()[:, 0]
    if len(live) <= quota:
        return live, weights[live]
    ends = totals[live].cumsum(0)
    step = ends[-1] / quota
    marks = (torch.arange(quota) + torch.rand((), generator=noise)).double() * step
    chosen = live[torch.searchsorted(ends, marks).clamp(max=len(live) - 1).unique()]
    chances = (totals[chosen] / step).clamp(max=1)
    return chosen, weights[chosen] / chances[:, None].float()


def _softened(term: Predictions) -> Predictions:
    """Heats predictions that are all but certain, or one doubtful sample would have all weight."""
    confidences = term.confidence(_TEMPERATURES)
    if confidences is None:
        return term
    too_sure = int((confidences[:-1] > _SUREST).sum())
    return replace(term, temperature=_TEMPERATURES[too_sure])


def _layers_in(call: Call, wanted: set[int]) -> list[Layer]:
    placements = [placement for placement in call.placements if placement.weight in wanted]
    layers = [Layer.of(call, placement) for placement in placements]
    return [layer for layer in layers if layer is not None]


def _squared_lengths(gradients: Rows, groups: int) -> Tensor:
    """Returns the gradient's squared length in each row and group, as (rows, groups)."""
    return gradients.take().unflatten(1, (groups, -1)).square().sum(2).float()
