"""CT as the paper's published code computes it, which is not what the paper's text says."""

from __future__ import annotations

import math

import torch
from torch import Tensor

_PIECE = 1 << 18  # weights per float64 copy


def coded_ct(factor: Tensor, old: int, rank: int) -> Tensor:
    """√2 times the first `old` rows of `factor`, projected on its `rank` leading directions.

    The text keeps those directions themselves. Here a new task's rows only bend the old ones.
    """
    if not old:
        return factor
    gram = factor.new_zeros(len(factor), len(factor), dtype=torch.float64)
    for piece in factor.split(_PIECE, dim=1):
        wide = piece.double()
        gram.addmm_(wide, wide.T)
    leading = torch.linalg.eigh(gram).eigenvectors[:, -rank:]
    return (math.sqrt(2) * leading[:old] @ leading.T).to(factor.dtype) @ factor
