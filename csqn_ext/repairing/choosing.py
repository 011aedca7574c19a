"""Chooses the weight w by the drift that it leaves on held-out samples of both kinds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..drift import DriftReport

PRICE_OF_NEW = 24.0
"""Losing a share of what was learned counts so many times as much as leaving that of the damage."""
WHOLE_DRIFT = 2.0
"""For classes, a drift of so many nats is a whole loss: by then they are mostly others."""
WEIGHTS = (1 / 16, 1 / 4, 1, 4, 16)
"""The values that w may take, as multiples of the firmness."""

LEFT_BY_STEPS = 0.5
"""The steps usually leave this share of the old drift, and take little from the new one."""

_FIRST_TRIED = WEIGHTS.index(1 / 4)
_NO_DRIFT = 1e-30
_FIRMEST = 4.0**8
"""Beyond this firmness, and below its inverse, the weights move no further."""


class Trial(NamedTuple):
    """The drifts at one weight: from the fine-tune on new data, and from the base on old."""

    weight: float
    new: DriftReport
    old: DriftReport


class Prices(NamedTuple):
    """What a nat of drift costs on each kind of data. The repair minimizes the sum."""

    new: float
    old: float

    @classmethod
    def between(cls, learned: DriftReport, forgotten: DriftReport, firmness: float) -> Prices:
        """Lets each drift count as a share of the most that it could be.

        Args:
            learned: The drift on the new samples if the fine-tune is undone.
            forgotten: The drift on the old samples if it is not.
            firmness: The user's factor on the share that is still forgotten.
        """
        return cls(PRICE_OF_NEW / _whole(learned), firmness / _whole(forgotten))

    def before_steps(self) -> Prices:
        """Returns the prices by which to judge a model that the steps are still to improve."""
        return self._replace(old=LEFT_BY_STEPS * self.old)

    def of(self, trial: Trial) -> float:
        """Returns a trial's cost."""
        return self.new * trial.new.drift + self.old * trial.old.drift


def weights_for(firmness: float) -> list[float]:
    """Returns the weights at which the formula is solved, in ascending order."""
    bounded = min(max(firmness, 1 / _FIRMEST), _FIRMEST)
    return [bounded * multiple for multiple in WEIGHTS]


def choose(try_weight: Callable[[float], Trial], weights: Sequence[float], prices: Prices) -> Trial:
    """Goes up or else down through the weights while the cost falls, and returns the cheapest."""
    first = best = try_weight(weights[_FIRST_TRIED])
    for onwards in (weights[_FIRST_TRIED + 1 :], reversed(weights[:_FIRST_TRIED])):
        for weight in onwards:
            trial = try_weight(weight)
            if prices.of(trial) >= prices.of(best):
                break
            best = trial
        if best is not first:
            break
    return best


def _whole(most: DriftReport) -> float:
    has_classes = most.changed is not None
    drift = min(most.drift, WHOLE_DRIFT) if has_classes else most.drift
    return max(drift, _NO_DRIFT)
