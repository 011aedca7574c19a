"""Gives each changed tensor its rule, and computes its repaired values at a few weights.

a linear layer or convolution   the formula; a bias is the weight of a constant input
an embedding                    the formula, row by row
a tied embedding                the formula of the output layer that it is tied to
anything else                   blended with the base, as if both kinds of data gave it alike inputs
what the old data never uses    stays as it was fine-tuned
what only the old data uses     returns to the base
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .. import precision
from ..drift import Baseline
from ..task.data.spool import Spool
from . import formula
from .changes import Change
from .formula import LookupRepair, MatrixRepair
from .inputs import Inputs, rows_wanted
from .layers import Layer
from .samples import Samples
from .versions import Versions

ROW_BYTES = 1 << 32
"""About the most that the rows take on disk. A larger model runs once for each part of it."""


@dataclass
class Treatment:
    """What was done with the tensors. Those that the formula has not covered are named."""

    shared: list[int] = field(default_factory=list)
    """The indices of the parameters that both kinds of data use."""
    blended: list[str] = field(default_factory=list)
    unused_by_old: list[str] = field(default_factory=list)
    unused_by_new: list[str] = field(default_factory=list)


class Solution(NamedTuple):
    """What `solve` has done, and the predictions on the fitted batches that it saw on the way."""

    treatment: Treatment
    of_tuned: Baseline
    """The fine-tune's, on the new samples."""
    of_base: Baseline
    """Those of the model with its fine-tune undone, on the old samples."""


def solve(versions: Versions, new: Samples, old: Samples) -> Solution:
    """Adds the repaired values to `versions`. The model ends at its fine-tuned values."""
    tensors = [change.tensor for change in versions.changes]
    solved: set[int] = set()
    used_by_new: set[int] = set()
    used_by_old: set[int] = set()
    predictions = None
    for part in _parts(versions.changes):
        with contextlib.ExitStack() as files:
            of_new = Inputs(tensors, Spool.closed_by(files))
            of_old = Inputs(tensors, Spool.closed_by(files))
            is_first = predictions is None
            versions.put_tuned()
            of_tuned = of_new.record(new, part, runs_all=is_first)
            versions.put_base()
            of_base = of_old.record(old, part, runs_all=is_first)
            predictions = predictions or (of_tuned, of_base)
            used_by_new |= of_new.reached
            used_by_old |= of_old.reached
            for index in sorted(part & of_new.reached & of_old.reached):
                with precision.exactly(tensors[index].device):
                    solved |= _solve_weight(versions, index, of_new, of_old)
    versions.put_tuned()
    assert predictions is not None
    return Solution(_treat_the_rest(versions, solved, used_by_new, used_by_old), *predictions)


def _treat_the_rest(
    versions: Versions, solved: set[int], used_by_new: set[int], used_by_old: set[int]
) -> Treatment:
    """Gives their rule to the tensors that are not among the `solved` indices."""
    changes = versions.changes
    treatment = Treatment(shared=sorted(used_by_new & used_by_old))
    for index, change in enumerate(changes):
        if index in solved:
            continue
        if not _is_used(changes, index, used_by_old):
            treatment.unused_by_old.append(change.name)
        elif not _is_used(changes, index, used_by_new):
            treatment.unused_by_new.append(change.name)
            _blend(versions, index, [0.0] * len(versions.weights))
        else:
            treatment.blended.append(change.name)
            _blend(versions, index, [formula.blended_share(w) for w in versions.weights])
    return treatment


def _parts(changes: Sequence[Change]) -> Iterator[set[int]]:
    """Yields the indices of the tensors whose rows are recorded in one pass over the data."""
    part: set[int] = set()
    size = 0
    for index, change in enumerate(changes):
        inputs = change.tensor.shape[1:].numel()
        needed = 2 * rows_wanted(inputs) * inputs * torch.bfloat16.itemsize
        if part and size + needed > ROW_BYTES:
            yield part
            part, size = set(), 0
        part.add(index)
        size += needed
    yield part


def _is_used(changes: Sequence[Change], index: int, reached: set[int]) -> bool:
    """A running statistic is in no graph. It counts as used unless its layer's weights are not."""
    if not changes[index].is_statistic:
        return index in reached
    layer = _layer_name(changes[index])
    siblings = [
        other
        for other, change in enumerate(changes)
        if not change.is_statistic and _layer_name(change) == layer
    ]
    return reached.issuperset(siblings)


def _layer_name(change: Change) -> str:
    return change.name.rpartition(".")[0]


def _blend(versions: Versions, index: int, shares: Sequence[float]) -> None:
    """Leaves a tensor these shares of its change, one for each weight."""
    tuned = versions.tuned(index)
    start = versions.changes[index].start_for(tuned)
    for weight, share in zip(versions.weights, shares, strict=True):
        versions.add(index, weight, start.lerp(tuned, share))


def _solve_weight(versions: Versions, index: int, of_new: Inputs, of_old: Inputs) -> set[int]:
    """Applies the formula to a parameter's layers. Returns its index, and any bias's."""
    layers = _layers_of(index, of_new, of_old)
    if not layers:
        return set()
    indices = {index, *(layer.bias for layer in layers if layer.bias is not None)}
    tuned = {i: versions.tuned(i) for i in indices}
    starts = {i: versions.changes[i].start_for(tuned[i]) for i in indices}
    changes = {i: tuned[i] - starts[i] for i in indices}
    repairs = {layer: _repair_of(layer, changes, of_new, of_old) for layer in layers}
    for weight in versions.weights:
        for layer, repair in repairs.items():
            layer.write(changes, repair.at(weight))
        for i in indices:
            versions.add(i, weight, starts[i] + changes[i])
    return indices


def _layers_of(index: int, of_new: Inputs, of_old: Inputs) -> list[Layer]:
    """Lists a parameter's layers. Of a tied embedding that is only the output layer."""
    layers = dict.fromkeys(of_new.layers_of(index) + of_old.layers_of(index))
    products = [layer for layer in layers if not layer.lookup]
    return products or list(layers)


def _repair_of(
    layer: Layer, changes: dict[int, Tensor], of_new: Inputs, of_old: Inputs
) -> MatrixRepair | LookupRepair:
    change = layer.read(changes)
    rows = of_new.rows_of(layer), of_old.rows_of(layer)
    if layer.lookup:
        return LookupRepair(change.clone(), *(formula.frequencies(each, change) for each in rows))
    with_bias = layer.bias is not None
    return MatrixRepair(change, *(formula.second_moment(each, change, with_bias) for each in rows))
