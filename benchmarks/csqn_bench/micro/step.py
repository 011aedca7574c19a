"""One optimizer step, beside the plain-torch ways and the limit that memory sets."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from csqn_ext import CSQNOptimizer

from .. import models
from ..errors import BenchError
from . import timing
from .baselines import Baselines

STRENGTH = 1.0
COLUMNS_PER_TASK = 20
STORAGE = {"float32": torch.float32, "bfloat16": torch.bfloat16, "int8": torch.int8}
GEMV, AUTOGRAD, READ = "two gemv + fused Adam", "autograd", "one read of Z"

# A fused step reads parameter, gradient, both moments, anchor and diagonal, and writes three.
_STEP_VECTORS, _ADAM_VECTORS = 9, 7

MODELS: dict[str, Callable[[], nn.Module]] = {
    "mlp": models.mlp,
    "resnet18": models.resnet18,
    "transformer": lambda: nn.TransformerEncoder(
        nn.TransformerEncoderLayer(256, 4, 1024, batch_first=True), num_layers=4
    ),
}
SWEEP = (
    *("mlp:0", "mlp:20", "mlp:200", "mlp:380", "resnet18:20", "transformer:20", "transformer:100"),
    *("1e5:20", "1e5:400", "2.69e6:380", "1e6:20", "1e7:20", "1e8:0", "1e8:4", "1e8:20"),
)


def measure_all(
    cases: Sequence[str] | None, device: torch.device, rounds: int, with_compile: bool
) -> Iterator[list[dict[str, Any]]]:
    for case, (name, shapes, rank) in [(case, _parse(case)) for case in cases or SWEEP]:
        # A dense Z and ours in three dtypes; four sets of parameters, state and curvature.
        needed = sum(map(math.prod, shapes)) * (11 * rank + 125)
        if needed > 0.85 * _memory(device):
            print(f"\n{case} is left out: with its peers it needs {needed / 1e9:.0f} GB")
        else:
            yield measure(name, shapes, rank, device, rounds, with_compile)


def measure(
    name: str,
    shapes: Sequence[Sequence[int]],
    rank: int,
    device: torch.device,
    rounds: int,
    with_compile: bool,
) -> list[dict[str, Any]]:
    size = sum(map(math.prod, shapes))
    torch.manual_seed(0)
    diagonal = torch.rand(size, device=device)
    factor = _noise(rank * size, device).view(rank, size).mul_(size**-0.5)

    plain = Baselines(_parameters(shapes, device), diagonal, factor, STRENGTH)
    contenders: dict[str, Callable[[], object]] = {AUTOGRAD: plain.autograd, GEMV: plain.two_gemv}
    if with_compile:
        contenders["torch.compile"] = plain.compiled()
    # Each is charged only the bytes that any method must move, so GB/s compare like with like.
    traffic = dict.fromkeys(contenders, factor.nbytes + _STEP_VECTORS * diagonal.nbytes)
    contenders["fused Adam alone"], traffic["fused Adam alone"] = (
        plain.adam.step,
        _ADAM_VECTORS * diagonal.nbytes,
    )
    stored, backends = {}, {}
    for label, dtype in list(STORAGE.items())[: 3 if rank else 1]:
        optimizer = CSQNOptimizer(
            torch.optim.Adam(_parameters(shapes, device)), STRENGTH, storage=dtype
        )
        for block in factor.split(COLUMNS_PER_TASK):
            optimizer.add_task(diagonal * (len(block) / rank if rank else 1), block)
        label = f"CSQN {label}"
        contenders[label], stored[label] = optimizer.step, optimizer.curvature.nbytes
        traffic[label] = stored[label] + (_STEP_VECTORS - 2) * diagonal.nbytes
        backends[label] = optimizer.backend

    # The limit is the quicker of two ways to read Z; a vector stands in when there is no Z.
    streamed = factor if rank else diagonal[None]
    readers: dict[str, Callable[[], object]] = {
        "sum": streamed.sum,
        "gemv": lambda: streamed @ plain.anchor,
    }
    times = timing.interleaved(contenders | readers, device, rounds)
    times[READ], traffic[READ] = min(times.pop(reader) for reader in readers), streamed.nbytes
    limit = traffic[READ] / times[READ]

    return [
        {
            "model": name,
            "N": size,
            "K": rank,
            "method": method,
            "ms": ms,
            "GB/s": traffic[method] / ms / 1e6,
            "share_of_limit": traffic[method] / ms / limit,
            "speedup_on_gemv": times[GEMV] / ms,
            "speedup_on_autograd": times[AUTOGRAD] / ms,
            "peak_MB": timing.peak_allocated(contenders[method], device) / 1e6
            if method != READ
            else None,
            "stored_MB": stored[method] / 1e6 if method in stored else None,
            "backend": backends.get(method),
        }
        for method, ms in times.items()
    ]


def _noise(count: int, device: torch.device) -> Tensor:
    """Normal values, repeated with a long odd period: drawing billions would take minutes."""
    period = 1_000_003
    return torch.randn(period, device=device).repeat(-(-count // period))[:count]


def _parameters(shapes: Sequence[Sequence[int]], device: torch.device) -> list[Tensor]:
    params = [_noise(math.prod(s), device).reshape(s).clone().requires_grad_() for s in shapes]
    for p in params:
        p.grad = p.detach().flip(0)
    return params


def _parse(case: str) -> tuple[str, list[Sequence[int]], int]:
    name, _, rank = case.partition(":")
    try:
        if name in MODELS:
            with torch.device("meta"):
                shapes: list[Sequence[int]] = [p.shape for p in MODELS[name]().parameters()]
        else:
            shapes, name = [(int(float(name)),)], "one tensor"
        if int(rank) >= 0 and math.prod(shapes[0]) > 0:
            return name, shapes, int(rank)
    except (ValueError, OverflowError):
        pass
    raise BenchError(
        f"--case takes MODEL:K, where MODEL is {', '.join(MODELS)} or a size; got {case!r}"
    )


def _memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
