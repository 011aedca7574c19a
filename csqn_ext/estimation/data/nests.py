"""What one batch holds: a nest of containers with tensors in it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

from torch import Tensor
from torch.nn.utils.rnn import PackedSequence


def map_tensors(function: Callable[[Tensor], Any], batch: Any) -> Any:
    """The same nest of tuples, lists, mappings and dataclasses, with `function` of each tensor."""
    if isinstance(batch, Tensor):
        return function(batch)
    if isinstance(batch, Mapping):
        mapped = copy.copy(batch) if isinstance(batch, MutableMapping) else {}
        for key, value in batch.items():
            mapped[key] = map_tensors(function, value)
        return mapped
    if isinstance(batch, PackedSequence):
        return batch._replace(data=function(batch.data))
    if isinstance(batch, (tuple, list)):
        items = [map_tensors(function, item) for item in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    if hasattr(batch, "__dataclass_fields__"):
        clone = copy.copy(batch)
        for name in batch.__dataclass_fields__:
            object.__setattr__(clone, name, map_tensors(function, getattr(batch, name)))
        return clone
    return batch


def tensors_of(batch: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(lambda tensor: (found.append(tensor), tensor)[1], batch)  # type: ignore[func-returns-value]
    return found


def batch_size(batch: Any) -> int:
    """The first dimension of the targets, or else of the first tensor."""
    target = None
    if isinstance(batch, Mapping):
        target = batch.get("labels")
    elif isinstance(batch, (tuple, list)) and len(batch) > 1:
        target = batch[1]
    for tensor in (*tensors_of(target), *tensors_of(batch)):
        if tensor.ndim:
            return len(tensor)
    if isinstance(batch, (tuple, list)) and batch and isinstance(batch[0], str):
        return len(batch)
    raise TypeError(
        f"cannot tell how many samples a batch of type {type(batch).__name__} holds: "
        "it must contain a tensor whose first dimension is the batch"
    )


def take(batch: Any, size: int, start: int, stop: int) -> Any:
    """Samples `start:stop` of a batch of `size`."""
    return map_tensors(lambda t: t[start:stop] if t.shape[:1] == (size,) else t, batch)
