"""The settings of `CSQNOptimizer.auto`. docs/method.md says how they were chosen."""

from __future__ import annotations

from typing import Any

import torch

OPTIONS: dict[str, Any] = {
    "base": "eigen",
    "rank": 0,
    "method": "nystrom",
    "hold_statistics": True,
    "precision": torch.bfloat16,
}
DAMPING = 0.1
STRENGTH = 20.0
"""λ for three layers and one prediction per sample."""

_MOST_LAYERS, _MOST_PREDICTIONS = 48, 16


def recommended_strength(layers: int, predictions: float) -> float:
    """λ for a task that reaches so many layers, with so many predictions per sample.

    The curvature takes layers as independent, and a sample's tokens too. But training moves them
    all the same way, so the drift that it predicts falls short by a factor that grows with both.
    """
    depth = min(max(layers, 3), _MOST_LAYERS) / 3
    return STRENGTH * depth**1.5 * min(predictions, _MOST_PREDICTIONS) ** 0.5
