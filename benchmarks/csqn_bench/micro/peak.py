"""The best rate at which torch's libraries multiply matrices on a device."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
import torch.nn.functional as F


def contenders(side: int, device: torch.device) -> dict[str, Callable[[], object]]:
    """Products of two square matrices. On AMD's processors, `torch.mm` in float32 goes through MKL
    at less than half of oneDNN's rate."""
    a, b, out = torch.randn(3, side, side, device=device)
    found: dict[str, Callable[[], object]] = {"float32": functools.partial(torch.mm, a, b, out=out)}
    if device.type == "cpu" and torch.backends.mkldnn.is_available():
        found["oneDNN float32"] = functools.partial(F.linear, a.to_mkldnn(), b.to_mkldnn())
    if has_bfloat16(device):
        a, b, out = (matrix.bfloat16() for matrix in (a, b, out))
        found["bfloat16"] = functools.partial(torch.mm, a, b.T, out=out)
    return found


def has_bfloat16(device: torch.device) -> bool:
    """In hardware. Where it is emulated, a product in it takes many times as long."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and "avx512_bf16" in _processor_flags()


def _processor_flags() -> str:
    try:
        with open("/proc/cpuinfo") as stream:
            return stream.read()
    except OSError:
        return ""
