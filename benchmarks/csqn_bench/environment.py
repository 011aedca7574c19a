"""The versions and hardware that go with every measurement."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import os
import platform
import re
from pathlib import Path
from typing import Any

import torch

import csqn_ext

from .errors import BenchError


def versions() -> dict[str, str]:
    return {
        "csqn-ext": csqn_ext.__version__,
        "torch": str(torch.__version__),
        "python": platform.python_version(),
    }


def hardware(device: torch.device) -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return {
        "processor": model[1] if model else platform.processor() or platform.machine(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "gpu": torch.cuda.get_device_name(device) if device.type == "cuda" else None,
    }


def release_memory() -> None:
    """Hands back what earlier runs in this process have left, so that it is no part of a peak."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def reset_peak(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_bytes(device: torch.device) -> int | None:
    """The most memory in use on `device` since `reset_peak`; None where that is unknown."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 if peak else None


def usable_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).add(1).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise BenchError(f"--device {name} cannot be used: {cause}") from error
