"""The user's data as a sequence that can be read more than once, with the same samples."""

from __future__ import annotations

import itertools
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import IO, Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset
from tqdm.auto import tqdm

from ...checks import check_count
from ...distributed.team import ALONE, Team
from ..randomness import RandomState
from .nests import batch_size, can_be_cut, map_tensors, take

_SPOOL_IN_MEMORY = 1 << 22


@dataclass(frozen=True)
class TrainingData:
    """A trainer's loader, and how the trainer read it."""

    loader: Iterable[Any]
    batches: int | None = None
    """The most batches that the trainer read."""
    accumulation: int = 1
    """The number of batches in one step."""
    prepare: Callable[[Any], Any] | None = None
    """What the trainer did to each batch before its loss."""

    def __iter__(self) -> Iterator[Any]:
        batches = itertools.islice(self.loader, self.batches)
        return batches if self.prepare is None else map(self.prepare, batches)


class Batches:
    """Yields (batch, size) on each pass.

    A list is read again, and so is a DataLoader over a map-style dataset, under the same random
    state. Anything else may be good for one pass only, so it is recorded in a temporary file,
    which keeps memory flat.
    """

    def __init__(
        self,
        data: Iterable[Any],
        max_samples: int | None = None,
        progress: bool | None = None,
        team: Team = ALONE,
        *,
        once: bool = False,
    ) -> None:
        self._source = data if isinstance(data, TrainingData) else TrainingData(data)
        self.accumulation, data = self._source.accumulation, self._source.loader
        lone_batch = isinstance(data, (Tensor, Mapping, str))
        samples = isinstance(data, Dataset) and not isinstance(data, IterableDataset)
        if (
            lone_batch
            or samples
            or not (isinstance(data, Iterable) or hasattr(data, "__getitem__"))
        ):
            raise TypeError(
                "data must be an iterable of batches, such as a DataLoader or a list of (x, y); "
                f"got {type(data).__name__}"
            )
        self.samples = self.count = 0
        """The numbers of samples and of batches on this process, after a pass."""
        self._data = data
        self._limit = None if max_samples is None else check_count("max_samples", max_samples, 1)
        if self._limit is not None:
            self._limit = (self._limit + team.size - 1 - team.rank) // team.size
        self._team = team
        self._quiet = team.rank > 0 or (None if progress is None else not progress)
        self._random = RandomState(_generators(data))
        self._spool: IO[bytes] | None = None
        self._unpicklable: list[Any] = []
        self._passes = 0
        if not (once or _repeats(data)):
            self._spool = tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY)  # noqa: SIM115

    def __enter__(self) -> Batches:
        return self

    def __exit__(self, *_: object) -> None:
        if self._spool is not None:
            self._spool.close()

    def read(self, description: str) -> Iterator[tuple[Any, int]]:
        self._random.restore()
        source = self._replay() if self._passes and self._spool else self._fresh()
        seen = count = 0
        total = self.samples or self._expected()
        with tqdm(
            desc=description, total=total, unit="sample", leave=False, disable=self._quiet
        ) as bar:
            for batch, size in source:
                yield batch, size
                seen, count = seen + size, count + 1
                bar.update(size)
        if self._passes and seen != self.samples:
            raise ValueError(
                f"data gave {self.samples} samples on the first pass and {seen} on the next; "
                "pass iter(data), and it will be read only once"
            )
        self.samples, self.count = seen, count
        self._passes += 1

    def peek(self, count: int) -> Iterator[tuple[Any, int]]:
        """The first so many batches, after a whole pass."""
        self._random.restore()
        return itertools.islice(self._replay() if self._spool else self._fresh(), count)

    def total_samples(self) -> int:
        """The number of samples on all processes. It is known after the first pass."""
        if not (total := sum(self._team.gather(self.samples))):
            raise ValueError("data is empty: it gave no samples. Is it a spent generator?")
        return total

    def _expected(self) -> int | None:
        if isinstance(self._data, DataLoader) and isinstance(self._data.sampler, Sized):
            count = len(self._data.sampler)
            return min(count, self._limit or count)
        return self._limit

    def _fresh(self) -> Iterator[tuple[Any, int]]:
        left = self._limit
        for batch in self._source:
            size = batch_size(batch)
            if left is not None and size > left and can_be_cut(batch, size):
                batch, size = take(batch, size, 0, left), left
            if size:
                if self._spool is not None:
                    self._record(self._spool, batch, size)
                yield batch, size
            if left is not None and (left := left - size) <= 0:
                return

    def _record(self, spool: IO[bytes], batch: Any, size: int) -> None:
        # A slice would otherwise be pickled with the whole tensor that it views.
        batch = map_tensors(lambda t: t.detach().to("cpu", copy=True), batch)
        try:
            spool.write(pickle.dumps((batch, size, None)))
        except (pickle.PicklingError, AttributeError, TypeError):
            spool.write(pickle.dumps((None, size, len(self._unpicklable))))
            self._unpicklable.append(batch)

    def _replay(self) -> Iterator[tuple[Any, int]]:
        assert self._spool is not None
        end = self._spool.seek(0, 2)
        self._spool.seek(0)
        while self._spool.tell() < end:
            batch, size, kept = pickle.load(self._spool)
            yield (batch if kept is None else self._unpicklable[kept]), size


def _repeats(data: Iterable[Any]) -> bool:
    if type(data) is DataLoader:
        known = type(data.sampler).__module__.startswith("torch.")
        batched = (
            data.batch_sampler is None or type(data.batch_sampler) is torch.utils.data.BatchSampler
        )
        streams = isinstance(data.dataset, IterableDataset) or data.persistent_workers
        return known and batched and not streams
    return isinstance(data, Sequence)


def _generators(data: Iterable[Any]) -> list[torch.Generator]:
    owners = (data, getattr(data, "sampler", None))
    found = (getattr(owner, "generator", None) for owner in owners)
    return [generator for generator in found if isinstance(generator, torch.Generator)]
