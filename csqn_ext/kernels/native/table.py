"""The native code's table of tensors. It is packed and uploaded once, and after that only checked.

A step sends just the gradients' addresses and Adam's coefficients, 80 bytes a tensor.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ... import parameters
from ...transfers import upload
from ..plan import Options, State, Unsupported
from . import records
from .records import Slot

_GRAD, _DTYPE, _BYTES, _SHAPE = map(operator.attrgetter, ("grad", "dtype", "nbytes", "shape"))


class Strides:
    """How some tensors lie in memory. `map` over torch's own methods keeps the check at C speed."""

    def __init__(self, tensors: Sequence[Tensor], sharded: bool) -> None:
        self._sharded, local = sharded, map(parameters.local, tensors)
        self._strided = [i for i, tensor in enumerate(local) if not tensor.is_contiguous()]
        self._seen = self._look(self._local(tensors))

    def addresses(self, tensors: Sequence[Tensor]) -> list[int] | None:
        """None if any of them lies otherwise than the one that was in its place."""
        tensors = self._local(tensors)
        try:
            addresses = list(map(Tensor.data_ptr, tensors))
            return addresses if 0 not in addresses and self._look(tensors) == self._seen else None
        except RuntimeError:  # a sparse tensor has neither an address nor a size
            return None

    def _local(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        return list(map(parameters.local, tensors)) if self._sharded else tensors

    def _look(self, tensors: Sequence[Tensor]) -> list[list[Any]]:
        strided = [tensors[i] for i in self._strided]
        return [
            *(list(map(read, tensors)) for read in (_DTYPE, _BYTES, Tensor.is_contiguous)),
            list(map(Tensor.get_device, tensors)),
            *(list(map(read, strided)) for read in (_SHAPE, Tensor.stride)),
        ]


class Extents(Strides):
    """For the optimizer's state. It is replaced or moved, and not viewed anew where it lies, so the
    same address and size vouch for the rest."""

    def _look(self, tensors: Sequence[Tensor]) -> list[list[Any]]:
        return [list(map(_BYTES, tensors))]


class Table:
    """`states` holds, by their ids, the parameters that are written. The others are only read."""

    def __init__(
        self,
        module: ModuleType,
        device: torch.device,
        slots: Sequence[Slot],
        states: Mapping[int, State],
    ) -> None:
        self._module, self._device, self.states = module, device, states
        self.slots = slots
        entries = [records.entry(slot, states.get(id(slot.param)), device) for slot in slots]
        self._count, self._host_entries = len(entries), records.as_tensor(b"".join(entries))
        self._entries = upload(self._host_entries, device)
        self._live = torch.zeros(len(slots) * records.LIVE_BYTES, dtype=torch.uint8, device=device)

        written = [i for i, slot in enumerate(slots) if id(slot.param) in states]
        self.written = [slots[i].param for i in written]
        grads = list(map(_GRAD, self.written))
        self._grad_types, self._has_grad = list(map(type, grads)), [g is not None for g in grads]
        self._owners = list(itertools.compress(written, self._has_grad))
        sharded = any(parameters.is_sharded(slot.param) for slot in slots)
        self._grad_strides = Strides(list(itertools.compress(grads, self._has_grad)), sharded)

        counters = [s.counter for s in states.values() if s.counter is not None]
        used = (states[id(p)] for p in self.written)
        kept = [t for s in used for t in (s.first, s.second) if t is not None]
        params, kept = [slot.param for slot in slots], [*kept, *counters]
        self._watched = (Strides(params, sharded), params), (Extents(kept, sharded), kept)
        self._addresses = self._find_tensors()
        self._grad_addresses = self._find_gradients() or []
        on_host = all(c.is_cpu and c.dtype == torch.float32 for c in counters)
        self.count_step = (
            functools.partial(module.count_step, [c.data_ptr() for c in counters])
            if on_host
            else None
        )
        """For `Plan.commit`."""

    def renew(self) -> bool:
        """Finds this step's gradients. False if anything but their addresses has changed."""
        found = self._find_gradients()
        if found is None or self._find_tensors() != self._addresses:
            return False
        self._grad_addresses = found
        return True

    def send(self, options: Sequence[Options]) -> None:
        """What changes from step to step, once the step has been counted."""
        on_host = self._device.type == "cpu"
        # From pinned memory the copy is asynchronous, and torch keeps the source until it is done.
        live = (
            self._live if on_host else torch.empty_like(self._live, device="cpu", pin_memory=True)
        )
        entries, grads = self._host_entries.data_ptr(), self._grad_addresses
        self._module.fill_live(entries, self._count, self._owners, grads, options, live.data_ptr())
        if not on_host:
            self._live.copy_(live, non_blocking=True)

    def point(self, problem: Any, first: int = 0) -> Any:
        """The problem, made to read its entries from this one on."""
        problem.entries = self._entries.data_ptr() + first * records.ENTRY.size
        problem.live = self._live.data_ptr() + first * records.LIVE_BYTES
        if hasattr(problem, "threads"):
            problem.threads = torch.get_num_threads()
        if self._device.type == "cuda":
            if torch.cuda.is_current_stream_capturing():
                raise RuntimeError("CSQNOptimizer cannot be captured in a CUDA graph")
            problem.stream = torch.cuda.current_stream(self._device).cuda_stream
        return problem

    def _find_tensors(self) -> list[list[int] | None]:
        return [layouts.addresses(tensors) for layouts, tensors in self._watched]

    def _find_gradients(self) -> list[int] | None:
        grads = list(map(_GRAD, self.written))
        if list(map(type, grads)) != self._grad_types:
            return None
        return self._grad_strides.addresses(list(itertools.compress(grads, self._has_grad)))


def check_disjoint(params: Sequence[Tensor]) -> None:
    """Two threads must never write the same memory."""
    extents = []
    for p in map(parameters.local, params):
        if p.numel():
            reach = 1 + sum((n - 1) * stride for n, stride in zip(p.shape, p.stride(), strict=True))
            if reach < p.numel():
                raise Unsupported("a parameter whose elements share memory")
            extents.append((p.data_ptr(), p.data_ptr() + reach * p.itemsize))
    if any(end > start for (_, end), (start, _) in itertools.pairwise(sorted(extents))):
        raise Unsupported("parameters that share memory")
