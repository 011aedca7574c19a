"""The settings of `CSQNOptimizer.auto`. docs/method.md says how they were chosen."""

from __future__ import annotations

from typing import Any

OPTIONS: dict[str, Any] = {"base": "eigen", "rank": 0, "method": "nystrom", "hold_statistics": True}
DAMPING = 0.1
STRENGTH = 20.0
_MOST_PREDICTIONS = 32.0


def recommended_strength(predictions: float) -> float:
    """λ for a task with so many predictions per sample.

    The factors take a sample's tokens as independent, but their gradients point the same way. The
    drift that the penalty predicts therefore falls short by a factor that grows with their number.
    """
    return STRENGTH * min(predictions, _MOST_PREDICTIONS)
