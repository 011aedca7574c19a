"""The batch that all processes hold together, and random draws that do not depend on its division.

A sample's draws follow from its place among all the batch's samples, sorted by what the model
predicts. So the order of the samples, padding and the number of processes do not change them.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ...distributed.team import ALONE, Team
from .distributions import Predictions

K = TypeVar("K", bound=Hashable)

_Marks = tuple[np.ndarray, list[np.ndarray], list[tuple[int, int]]]
"""Of one process: a mark per sample, a mark per counted row of each term, and the terms' shapes."""


class GlobalBatch:
    """`size` is 0 on a process that has run out of data, and only runs a batch to keep in step."""

    def __init__(self, found: Sequence[Predictions], size: int, seed: int, team: Team) -> None:
        self.size, self._seed = size, np.array([seed], np.uint64)
        counted = [p.counted_rows().cpu().numpy() if size else np.zeros(0, int) for p in found]
        marks = [
            p.marks().cpu().double().numpy()[rows] for p, rows in zip(found, counted, strict=True)
        ]
        samples: np.ndarray = np.zeros(size)
        if found and size and found[0].shape[0] % size == 0:
            samples = np.bincount(counted[0] // (found[0].shape[0] // size), marks[0], size)
        everyone: list[_Marks] = team.gather((samples, marks, [p.shape for p in found]))
        if marks and all(_same(theirs[1], marks) for theirs in everyone):
            team, everyone = ALONE, everyone[:1]  # copies of one batch add nothing to it
        self.team = team
        self.columns = max(([width for _, width in s] for _, _, s in everyone), key=sum)
        """Per term, the numbers in each of its predictions."""
        self._total = sum(len(theirs) for theirs, _, _ in everyone)
        self._samples = _places([theirs for theirs, _, _ in everyone], team.rank)
        by_sample = all(r % len(s) == 0 for s, _, shapes in everyone if len(s) for r, _ in shapes)
        self._rows = []
        for i, (p, rows) in enumerate(zip(found, counted, strict=True)):
            places = np.zeros(p.shape[0], np.uint64)
            if not by_sample:
                terms = [theirs[i] if i < len(theirs) else np.zeros(0) for _, theirs, _ in everyone]
                places[rows] = _places(terms, team.rank)
            elif len(rows):  # rows cannot be sorted alone: those after the same prefix are equal
                owners = rows // (p.shape[0] // size)
                within = (np.arange(len(rows)) - owners.searchsorted(owners)).astype(np.uint64)
                places[rows] = self._samples[owners] + within * np.uint64(self._total)
            self._rows.append(places)

    def signs(self, term: int, draw: int, rows: Tensor, width: int) -> Tensor:
        """(rows, width) of ±1, for these rows of a term of the loss in one backward pass."""
        places = self._rows[term][rows.cpu().numpy()]
        words = self._words(places, -(-width // 64), 0, term, draw).astype("<u8", copy=False)
        draws = torch.from_numpy(words.view(np.uint8)).to(rows.device)
        values, bits = (torch.arange(n, device=rows.device) for n in (256, 8))
        table = (values[:, None] >> bits & 1).float() * 2 - 1  # a byte gives eight signs
        return table.index_select(0, draws.flatten().int()).view(len(rows), -1)[:, :width]

    def choose(self, live: Tensor, most: int, *key: int) -> tuple[Tensor, Tensor]:
        """About `most` of all processes' live rows, and how many each stands for.

        Each sample gives equally many, one from each run of its own live rows.
        """
        places, quota = self._samples, -(-most // self._total)
        if len(live) % self.size:
            places, quota = np.array([self.team.rank], np.uint64), most * self.size // self._total
        chosen, quota = live.nonzero()[:, 0], max(1, quota)
        counts = live.view(len(places), -1).sum(1, keepdim=True).cpu().numpy()
        if counts.max() <= quota:
            return chosen, torch.ones_like(chosen, dtype=torch.float32)
        taken, runs = np.minimum(counts, quota), np.arange(quota)
        within = (self._words(places, quota, 1, *key) >> np.uint64(12)) / 2.0**52
        strides = np.broadcast_to(counts / taken.clip(1), within.shape)
        picks = np.minimum(((runs + within) * strides).astype(np.int64), counts - 1)
        picks += counts.cumsum(0) - counts
        picked, weights = (torch.from_numpy(a[runs < taken]) for a in (picks, strides))
        return chosen[picked.to(live.device)], weights.float().to(live.device)

    def sum(self, parts: Mapping[K, Tensor], like: Tensor) -> dict[K, Tensor]:
        """Each key's sum over the processes. It goes to the first one that has the key."""
        everyone = self.team.gather({key: part.shape for key, part in parts.items()})
        holders: dict[K, list[int]] = {}
        for rank, theirs in enumerate(everyone):
            for key in theirs:
                holders.setdefault(key, []).append(rank)
        shapes = {key: everyone[ranks[0]][key] for key, ranks in holders.items() if len(ranks) > 1}
        sums = dict(parts)
        if shapes:
            own = [
                parts[k].to(like) if k in parts else like.new_zeros(s) for k, s in shapes.items()
            ]
            total = self.team.sum_data(torch.cat([part.flatten() for part in own]))
            pieces = total.split([shape.numel() for shape in shapes.values()])
            sums |= {key: t.view(shapes[key]) for key, t in zip(shapes, pieces, strict=True)}
        return {key: sums[key] for key in parts if holders[key][0] == self.team.rank}

    def _words(self, places: np.ndarray, count: int, *key: int) -> np.ndarray:
        """(places, count) random 64-bit words."""
        state = self._seed
        for part in key:
            state = _mixed(_mixed(state) + np.uint64(part))
        return _mixed(_mixed(state + places)[:, None] + np.arange(count, dtype=np.uint64))


def _mixed(x: np.ndarray) -> np.ndarray:
    """Output number x of SplitMix64 (Steele, Lea and Flood, 2014)."""
    x = (x + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


def _places(marks: Sequence[np.ndarray], rank: int) -> np.ndarray:
    """Where one process's marks stand among those of all, in ascending order."""
    places = np.concatenate(marks).argsort(kind="stable").argsort().astype(np.uint64)
    return places[sum(map(len, marks[:rank])) :][: len(marks[rank])]


def _same(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> bool:
    return len(first) == len(second) and all(map(np.array_equal, first, second))
