"""The values that the changed tensors take in turn. All but the present ones wait in files."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..task.data.spool import Spool
from .changes import Change


class Versions:
    """The fine-tuned values of some tensors, and their repaired ones at a few weights.

    Args:
        changes: The tensors, at their fine-tuned values.
        weights: The weights w for which repaired values will be added, in ascending order.
        files: The files are removed when this closes.
    """

    def __init__(
        self, changes: Sequence[Change], weights: Sequence[float], files: contextlib.ExitStack
    ) -> None:
        self.changes = changes
        self.weights = weights
        # A file of its own can still be read when the other has filled the disk.
        self._tuned = Spool.closed_by(files)
        self._repaired = Spool.closed_by(files)
        self._places: dict[tuple[int, float], int] = {}
        for change in changes:
            self._tuned.append(change.tensor)
        self._tuned[len(changes) - 1]  # reading makes sure that all has been written

    def tuned(self, index: int) -> Tensor:
        """Returns a tensor's fine-tuned values on its device, in float32 at least."""
        values = self._tuned[index]
        dtype = torch.promote_types(values.dtype, torch.float32)
        return values.to(self.changes[index].tensor.device).to(dtype).contiguous()

    def add(self, index: int, weight: float, values: Tensor) -> None:
        """Stores a tensor's repaired values. One that is never added stays as it was fine-tuned."""
        self._places[index, weight] = len(self._repaired)
        self._repaired.append(values.to(self.changes[index].tensor.dtype))

    def put_tuned(self) -> None:
        """Gives all tensors their fine-tuned values, bit for bit."""
        for index, change in enumerate(self.changes):
            change.tensor.data.copy_(self._tuned[index])

    def put_base(self) -> None:
        """Gives all tensors the values at which the model acts as its base."""
        for change in self.changes:
            _put_start(change)

    def put_undone(self) -> None:
        """Does that only for the tensors that have repaired values, and so not for a new head."""
        for index, change in enumerate(self.changes):
            if (index, self.weights[0]) in self._places:
                _put_start(change)

    def put_repaired(self, weight: float) -> None:
        """Gives all tensors their values at one of the weights."""
        for index, change in enumerate(self.changes):
            if (index, weight) in self._places:
                change.tensor.data.copy_(self._repaired[self._places[index, weight]])

    @contextlib.contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Puts the fine-tuned values back if the block fails, or is interrupted."""
        try:
            yield
        except BaseException:
            while not self._put_tuned_unless_interrupted():
                pass
            raise

    def _put_tuned_unless_interrupted(self) -> bool:
        try:
            self.put_tuned()
        except KeyboardInterrupt:
            return False
        return True


def _put_start(change: Change) -> None:
    change.tensor.data.copy_(change.start_for(change.tensor.detach()))
