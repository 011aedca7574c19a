"""A few numbers that tell a tensor's values from others', also after a cast to 16 bits."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import parameters

BUCKETS = 61
_CASTS = (torch.float32, torch.bfloat16, torch.float16)
SHAPE = (len(_CASTS), BUCKETS + 1)
_TOLERANCE = 1e-5


def fingerprint(values: Tensor) -> Tensor:
    """Per cast: the sums of every 61st entry from each start, and then the norm."""
    flat, rows = parameters.whole(values).detach().cpu().flatten(), []
    for dtype in _CASTS:
        cast = F.pad(flat.to(dtype).float().nan_to_num(), (0, -len(flat) % BUCKETS))
        sums = cast.view(-1, BUCKETS).sum(0, dtype=torch.float64)
        rows.append(
            F.pad(sums, (0, 1), value=torch.linalg.vector_norm(cast, dtype=sums.dtype).item())
        )
    return torch.stack(rows)


def matches(saved: Tensor, values: Tensor) -> bool:
    """Whether one of the two is the other, or a cast of it."""
    own = fingerprint(values)
    pairs = [(saved[0], row) for row in own] + [(row, own[0]) for row in saved]
    return any(bool((a - b).norm() <= _TOLERANCE * a[-1]) for a, b in pairs)
