"""Compact SR1 and BFGS updates of B0 = diag(Ω), from probes S and products Y = S H, both (M, N).

Either update is Xᵀ A⁻¹ X with a small symmetric A. With A = V diag(w) Vᵀ, the rows of
|w|^(-1/2) Vᵀ X are the vectors of Z, and sign(w) their signs. They are written over S and Y.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..blocks import spans

KAPPA = 1e-12

Factors = dict[int, Tensor]


def sr1(fisher: Tensor, s: Tensor, y: Tensor, precision: float) -> tuple[Factors, int]:
    """The positive part of the SR1 update (the paper's Algorithm 2), and the pairs kept.

    `precision` is the relative error of Y. Eigenvalues of A under it are noise, and A is inverted.
    """
    sy, sbs, lengths = _inner_products(fisher, s, y)
    middle = sy.tril() + sy.tril(-1).T - sbs

    # The i-th pivot of A is sᵢᵀ(yᵢ − B sᵢ), for the B that the pairs kept so far have built.
    kept, rest = [], middle.clone()
    for i in range(len(s)):
        pivot = rest[i, i].item()
        if pivot != 0 and abs(pivot) >= KAPPA * lengths[i]:
            kept.append(i)
            rest -= torch.outer(rest[i], rest[i]) / pivot

    mixing = _whiten(middle, kept, max(precision, 1e-13))[1]
    for piece, (b_s, y_piece) in _pieces(fisher, s, y):
        y[: len(mixing), piece] = mixing.to(y.device) @ (y_piece - b_s)
    return {1: y[: len(mixing)]}, len(kept)


def bfgs(fisher: Tensor, s: Tensor, y: Tensor, precision: float) -> tuple[Factors, int]:
    """Both parts of the BFGS update, and the pairs kept.

    B is positive semi-definite for whatever Y holds, so long as no eigenvalue of A is left out.
    The cut is therefore that of float64, and `precision` plays no part.
    """
    count = len(s)
    sy, sbs, lengths = _inner_products(fisher, s, y)
    kept = [i for i in range(count) if sy[i, i] > KAPPA * lengths[i]]
    lower = sy.tril(-1)
    middle = torch.cat(
        [torch.cat([-sbs, -lower], 1), torch.cat([-lower.T, sy.diagonal().diag()], 1)]
    )
    mixings = _whiten(middle, kept + [count + i for i in kept], 1e-14)
    factors = {1: y[: len(mixings[1])], -1: s[: len(mixings[-1])]}
    for piece, parts in _pieces(fisher, s, y):
        stacked = torch.cat(parts)
        for sign, rows in factors.items():
            rows[:, piece] = mixings[sign].to(y.device) @ stacked
    return factors, len(kept)


def _pieces(fisher: Tensor, s: Tensor, y: Tensor) -> Iterator[tuple[slice, tuple[Tensor, Tensor]]]:
    """Float64 copies of a few columns of S B0 and Y at a time."""
    for start, stop in spans(s.shape[1], 2 * len(s), s.device):
        piece = slice(start, stop)
        yield (
            piece,
            (s[:, piece].double() * fisher[piece], y[:, piece].to(torch.float64, copy=True)),
        )


def _inner_products(fisher: Tensor, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """S Yᵀ, S B0 Sᵀ and each ‖s‖², in float64 on the CPU."""
    count = len(s)
    sums = s.new_zeros(count, 2 * count + 1, dtype=torch.float64)
    for piece, (b_s, y_piece) in _pieces(fisher, s, y):
        s_piece = s[:, piece].double()
        sums += torch.cat([s_piece @ y_piece.T, s_piece @ b_s.T, s_piece.square().sum(1, True)], 1)
    sums = sums.cpu()
    return sums[:, :count], sums[:, count:-1], sums[:, -1]


def _whiten(middle: Tensor, kept: list[int], tolerance: float) -> Factors:
    """Per sign, the rows |w|^(-1/2) vᵀ of the kept part of A, with zeros at the other pairs."""
    values, vectors = torch.linalg.eigh(middle[kept][:, kept])
    rows = middle.new_zeros(len(kept), len(middle))
    rows[:, kept] = (vectors * values.abs().rsqrt()).T
    floor = tolerance * values.abs().max() if kept else 0
    return {sign: rows[sign * values > floor] for sign in (1, -1)}
