"""A small case on which a native library must agree with the twin before it is trusted."""

from __future__ import annotations

import torch
from torch import Tensor

from ..curvature.diagonal import Diagonal
from ..curvature.eigenbasis import Eigenbasis, EigenFactors
from ..curvature.low_rank import LowRank
from ..curvature.matrix import LayerMatrix
from ..curvature.spectral import SpectralFactor
from ..curvature.term import Layout
from ..curvature.tiles import TiledRows
from ..curvature.total import Curvature
from ..tracking import parameters
from ..tracking.protection import Protection
from . import records
from .loader import Library
from .native import NativeKernel
from .twin import Kernel

_SHAPES = ((37, 11), (37,), (301,))
_RANK = 37
_CASES = (
    *((storage, _RANK, False) for storage in records.STORAGE),
    (torch.float32, 0, False),
    (torch.float32, 260, False),  # more rows than shared memory can hold
    (torch.float32, 0, True),
)
"""The storage, the rank, and whether the first two parameters have a basis."""


def run(library: Library, device: torch.device) -> str | None:
    """Returns what went wrong, or None. Leaves the global random state alone."""
    host = torch.device("cpu")  # where there is no TF32
    try:
        with torch.inference_mode(False), torch.no_grad():
            for case in _CASES:
                got, want = (
                    _trajectory(library, device, *case).cpu(),
                    _trajectory(None, host, *case),
                )
                if not torch.allclose(got, want, rtol=1e-3, atol=1e-4):
                    error = (got - want).abs().max().item()
                    where = "in the eigenbasis" if case[2] else f"with {case[0]} storage"
                    return f"{where} they differ from torch by {error:.3g}"
    except torch.OutOfMemoryError:
        raise  # it passes, so it must not be remembered as a failure
    except RuntimeError as error:
        return str(error)
    return None


def _trajectory(
    library: Library | None, device: torch.device, storage: torch.dtype, rank: int, rotated: bool
) -> Tensor:
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

    params = tuple(normal(*shape).requires_grad_() for shape in _SHAPES)
    size = sum(p.numel() for p in params)
    blocks = tuple(
        TiledRows.of(
            normal(rank, size) / ((30 - 10 * s) * max(1, rank / _RANK) ** 0.5), storage, sign=s
        )
        for s in (1, -1)
    )
    diagonal, layers = normal(size).abs(), []
    if rotated:
        rows, columns = _SHAPES[0]
        sides = (SpectralFactor(normal(n, 3), normal(n).abs()) for n in (rows, columns + 1))
        layers.append(EigenFactors(LayerMatrix(0, 1), *sides))
        diagonal[: rows * (columns + 1)] = 0
    terms = Diagonal(diagonal), LowRank(blocks), Eigenbasis(tuple(layers))
    curvature = Curvature.of(Layout(parameters.local_shapes(params)), normal(size), terms, 1)
    state = Protection(curvature, params, None, params)
    kernel = Kernel(state) if library is None else NativeKernel(state, library)
    optimizer = torch.optim.Adam(params, lr=0.1, eps=0.1)
    for step in range(3):
        for p in params:
            p.grad = normal(*p.shape)
        if step == 2:
            params[0].mul_(0.5)
        if rotated:
            kernel.rotated_step(optimizer, 0.5)
        elif not kernel.fused_step(optimizer, 0.5):
            kernel.add_gradient(0.5)
            optimizer.step()
    optimizer.zero_grad()
    kernel.add_gradient(0.5)
    results = [*params, *(p.grad for p in params if p.grad is not None), kernel.energy()]
    return parameters.flatten(results, torch.float32)
