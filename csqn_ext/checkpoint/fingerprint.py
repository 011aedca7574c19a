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
    """Whether one of the two is the other or a cast of it, or both are casts of the same."""
    own = fingerprint(values)
    pairs = [(saved[0], row) for row in own] + [(row, own[0]) for row in saved]
    if any((a - b).norm() <= _TOLERANCE * a[-1] for a, b in pairs):
        return True
    # From bfloat16 to float16 or back: the two roundings differ by up to 2⁻⁸ of each entry.
    casts = [tuple(torch.equal(rows[0], row) for row in rows[1:]) for rows in (saved, own)]
    crossed = casts[0] != casts[1] and all(map(any, casts))
    return crossed and bool((saved[0] - own[0]).norm() <= 2**-8 * saved[0][-1])
