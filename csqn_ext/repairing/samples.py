"""One kind of data, in a part that the repair is computed from and a part that judges it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from ..comparing.reading import Reader
from ..replay.cuts import CutCheck
from ..replay.noise import Seeds
from ..task.data import drawing, nests
from ..task.data.batches import Batches
from ..task.data.counting import batch_size
from ..task.data.pieces import Picker
from ..task.objective import Objective

HELD_OUT_SHARE = 0.2
MOST_HELD_OUT = 256
"""Of many samples, only about so many are held out."""
_FEWEST_HALVED = 12


@dataclass(frozen=True, eq=False)
class Samples:
    """The batches of the new task or of the old data, and the way to run the model on them.

    Attributes:
        reader: What gets the model's predictions.
        kind: The `Baseline.kind` of those.
        fitted: The batches that the repair is computed from. They are on the CPU.
        held_out: Other batches; or the same, if there is only one and it cannot be cut.
    """

    reader: Reader
    kind: str
    fitted: list[Any]
    held_out: list[Any]

    @classmethod
    def of(cls, batches: list[Any], reader: Reader) -> Samples:
        """Holds out whole batches from all over the data, or of a few batches a part of each."""
        reader = reader.suited_to(batches[0])
        kind = reader.kind_for(batches[0])
        if len(batches) * HELD_OUT_SHARE < 1:
            with reader.running(kind) as objective:
                cuts = CutCheck(objective, Seeds(objective))
                can_be_cut = all(cuts.allows(batch, batch_size(batch)) for batch in batches)
            if can_be_cut:
                return cls(reader, kind, *_by_rows(batches))
        return cls(reader, kind, *_by_batches(batches))

    def running(self) -> AbstractContextManager[Objective]:
        """Returns the context in which the model runs on these samples."""
        return self.reader.running(self.kind)

    @property
    def for_formula(self) -> int:
        """So many of the fitted batches, from the first on, go into the formula.

        Of many that is half. The steps, which get all of them, gain more from further samples.
        """
        count = len(self.fitted)
        return count if count < _FEWEST_HALVED else math.ceil(count / 2)

    @property
    def holds_any_out(self) -> bool:
        """Whether the held-out batches are others than the fitted ones."""
        return self.held_out is not self.fitted


def draw(name: str, data: Iterable[Any]) -> list[Any]:
    """Returns copies of the batches on the CPU, or of a draw if there are thousands of samples."""
    with Batches(data, need=drawing.Need()) as batches:
        copies = [nests.stored_copy(batch) for batch, _ in batches.read(f"Reading {name}")]
    if not copies:
        raise ValueError(f"{name} is empty: it gave no samples. Is it a spent generator?")
    return copies


def _by_batches(batches: list[Any]) -> tuple[list[Any], list[Any]]:
    if len(batches) == 1:
        return batches, batches
    samples = sum(batch_size(batch) for batch in batches)
    share = min(HELD_OUT_SHARE, MOST_HELD_OUT / samples)
    chosen = Picker(share).among(len(batches)) or [len(batches) - 1]
    fitted = [batch for index, batch in enumerate(batches) if index not in chosen]
    in_two_spread_halves = fitted[::2] + fitted[1::2]
    return in_two_spread_halves, [batches[index] for index in chosen]


def _by_rows(batches: list[Any]) -> tuple[list[Any], list[Any]]:
    """Holds out rows from all over each batch, which may be sorted by class."""
    fitted = []
    held_out = []
    for batch in batches:
        size = batch_size(batch)
        chosen = Picker(HELD_OUT_SHARE).among(size) or [size - 1]
        others = sorted(set(range(size)).difference(chosen))
        fitted.append(_rows(batch, size, others))
        held_out.append(_rows(batch, size, chosen))
    return fitted, held_out


def _rows(batch: Any, size: int, rows: list[int]) -> Any:
    return nests.map_tensors(lambda t: t[rows] if nests.has_rows(t, size) else t, batch)
