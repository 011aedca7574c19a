"""What one batch holds: a nest of containers, with tensors or objects of the user's own in it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence


def map_tensors(function: Callable[[Tensor], Any], batch: Any) -> Any:
    """The same nest of tuples, lists, mappings and dataclasses, with `function` of each tensor."""
    return _map(lambda leaf: _on_tensor(function, leaf), batch)


def tensors_of(batch: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(lambda tensor: (found.append(tensor), tensor)[1], batch)  # type: ignore[func-returns-value]
    return found


def to_device(batch: Any, device: torch.device) -> Any:
    """An object of the user's own, such as a batch of graphs, moves by its `to` if it has one."""

    def move(leaf: Any) -> Any:
        if isinstance(leaf, (Tensor, PackedSequence)):
            return _on_tensor(lambda t: t.detach().to(device, copy=t.is_inference()), leaf)
        if device.type != "cpu" and hasattr(leaf, "to") and not isinstance(leaf, nn.Module):
            return copy.copy(leaf).to(device)
        return leaf

    return _map(move, batch)


def stored_copy(batch: Any) -> Any:
    """On the CPU, and with plain dicts, so that a checkpoint loads with `weights_only=True`."""
    if isinstance(batch, Mapping) and type(batch).__module__.startswith(
        ("transformers", "collections")
    ):
        batch = dict(batch)
    return map_tensors(lambda t: t.detach().to("cpu", copy=True), batch)


def batch_size(batch: Any) -> int:
    """The number of targets, or else of inputs. A batch that shows neither counts as one sample."""
    target = None
    if isinstance(batch, Mapping):
        target = batch.get("labels")
    elif isinstance(batch, (tuple, list)) and len(batch) > 1 and not _lists_samples(batch, 3):
        target = batch[1]
        if isinstance(batch[0], (tuple, list)) and _lists_samples(target):
            return len(target)
    if (count := next(_counts(target), None)) is not None and not _is_flattened(batch, count):
        return count
    if isinstance(batch, (tuple, list)) and not _lists_samples(batch, 3):
        return next((count for field in batch for count in _counts(field)), 1)
    return next(_counts(batch), 1)


def can_be_cut(batch: Any, size: int, constants: bool = False) -> bool:
    """Whether `take` gives a smaller batch of the same kind. Tensors and objects that are not in
    rows of samples may describe the samples, as a graph's edges do, unless they are `constants`."""
    leaves: list[Any] = []
    _map(leaves.append, batch)
    rows = [leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.shape[:1] == (size,)]
    fields = batch.values() if isinstance(batch, Mapping) else batch
    listed = isinstance(batch, (Mapping, tuple, list)) and any(
        _lists_samples(field) and len(field) == size and tensors_of(field) for field in fields
    )
    if listed or not rows or any(isinstance(leaf, PackedSequence) for leaf in leaves):
        return False
    shaped = [leaf for leaf in leaves if getattr(leaf, "ndim", 0)]
    plain = (Tensor, str, int, float, type(None))
    return constants or (
        len(shaped) == len(rows) and all(isinstance(x, plain) or callable(x) for x in leaves)
    )


def take(batch: Any, size: int, start: int, stop: int) -> Any:
    """Samples `start:stop` of a batch of `size`."""
    return map_tensors(lambda t: t[start:stop] if t.shape[:1] == (size,) else t, batch)


def _map(function: Callable[[Any], Any], batch: Any) -> Any:
    if isinstance(batch, Mapping):
        mapped = copy.copy(batch) if isinstance(batch, MutableMapping) else {}
        for key, value in batch.items():
            mapped[key] = _map(function, value)
        return mapped
    if isinstance(batch, (tuple, list)) and not isinstance(batch, PackedSequence):
        items = [_map(function, item) for item in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    if hasattr(batch, "__dataclass_fields__"):
        clone = copy.copy(batch)
        for name in batch.__dataclass_fields__:
            object.__setattr__(clone, name, _map(function, getattr(batch, name)))
        return clone
    return function(batch)


def _on_tensor(function: Callable[[Tensor], Any], leaf: Any) -> Any:
    if isinstance(leaf, PackedSequence):
        data = function(leaf.data)
        return leaf.to(data.device)._replace(data=data)
    return function(leaf) if isinstance(leaf, Tensor) else leaf


def _lists_samples(item: Any, least: int = 1) -> bool:
    """Whether it is a list with an item per sample, as of images, texts or detection targets. A
    list of tensors that agree in their first dimension is one of fields instead."""
    if not isinstance(item, (tuple, list)) or isinstance(item, PackedSequence):
        return False
    if not item or len({type(each) for each in item}) > 1 or hasattr(item, "_fields"):
        return False
    if isinstance(item[0], Tensor):
        ragged = len({each.shape[:1] for each in item}) > 1
        alike = len({(each.ndim, each.dtype) for each in item}) == 1
        return len(item) >= least and ragged and alike
    if isinstance(item[0], (Mapping, tuple, list)):
        return len(item) >= least and (isinstance(item[0], Mapping) or least > 1)
    return isinstance(item[0], (str, int, float))


def _is_flattened(batch: Any, count: int) -> bool:
    """Whether the targets are those of (samples, tokens) inputs, as one vector."""
    first = batch[0] if isinstance(batch, (tuple, list)) else None
    if not isinstance(first, Tensor) or first.ndim < 2 or first.is_floating_point():
        return False
    return len(first) != count == first.numel()


def _counts(item: Any) -> Iterator[int]:
    """The numbers of samples that the parts of `item` show, in order."""
    if isinstance(item, (Tensor, np.ndarray)):
        yield from item.shape[:1]
    elif isinstance(item, PackedSequence):
        yield int(item.batch_sizes[0])
    elif _lists_samples(item):
        yield len(item)
    elif isinstance(item, (Mapping, tuple, list)):
        for part in item.values() if isinstance(item, Mapping) else item:
            yield from _counts(part)
    elif item is not None and not isinstance(item, (str, bytes)) and not callable(item):
        yield from _counts_of_object(item)
    elif hasattr(item, "num_graphs"):
        yield int(item.num_graphs)


def _counts_of_object(item: Any) -> Iterator[int]:
    for name in ("num_graphs", "batch_size"):
        if isinstance(count := getattr(item, name, None), int):
            yield count
    if isinstance(item, Sized):
        yield len(item)
    names = getattr(item, "__dataclass_fields__", None) or getattr(item, "__dict__", ())
    for name in sorted(names, key=lambda name: name not in ("y", "labels", "targets")):
        if isinstance(value := getattr(item, name), (Tensor, PackedSequence, tuple, list, Mapping)):
            yield from _counts(value)
