"""A search over one number that spends each trial where the earlier ones point."""

from __future__ import annotations

import math
from collections.abc import Mapping


def next_value(scores: Mapping[float, float], step: float) -> float:
    """One `step` beyond the edge if that is best; otherwise, halfway to the best one's better side.

    `scores` maps the positive values tried so far to their scores. `step` is a factor, and the
    second trial goes in its direction.
    """
    values = sorted(scores, reverse=step < 1)
    best = max(range(len(values)), key=lambda i: scores[values[i]])
    if best == len(values) - 1:
        value = values[best] * step
    elif best == 0:
        value = values[best] / step
    else:
        side = max(values[best - 1], values[best + 1], key=scores.__getitem__)
        value = math.sqrt(values[best] * side)
    decade = math.floor(math.log10(value))
    rounded = [float(f"{lead}e{decade}") for lead in (1, 3, 10)]
    rounded += [float(f"{value:.{digits}g}") for digits in range(1, 7)]
    return next((r for r in rounded if r not in scores and abs(r / value - 1) < 0.12), value)
