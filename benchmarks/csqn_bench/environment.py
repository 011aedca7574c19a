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
    """Returns the versions of csqn-ext, torch and Python."""
    return {
        "csqn-ext": csqn_ext.__version__,
        "torch": str(torch.__version__),
        "python": platform.python_version(),
    }


def hardware(device: torch.device) -> dict[str, Any]:
    """Returns the processor, its cores, torch's threads, and the GPU if `device` is one."""
    processor = _search_file(Path("/proc/cpuinfo"), r"model name\s*: (.*)")
    return {
        "processor": processor or platform.processor() or platform.machine(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "gpu": torch.cuda.get_device_name(device) if device.type == "cuda" else None,
    }


def conditions(device: torch.device) -> dict[str, Any]:
    """Returns the "versions" and the "hardware" that a file of measurements records."""
    return {"versions": versions(), "hardware": hardware(device)}


def total_memory(device: torch.device) -> int:
    """Returns the bytes of memory that the device has."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def release_memory() -> None:
    """Hands back what earlier runs in this process have left, so that it is no part of a peak."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def reset_peak(device: torch.device) -> None:
    """Starts a new measurement for `peak_bytes`."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak resident size


def peak_bytes(device: torch.device) -> int | None:
    """Returns the most memory in use on `device` since `reset_peak`, or None if unknown."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    kibibytes = _search_file(Path("/proc/self/status"), r"VmHWM:\s*(\d+)")
    return None if kibibytes is None else int(kibibytes) * 1024


def usable_device(name: str) -> torch.device:
    """Returns the device of this name, after checking that it can compute."""
    try:
        return torch.zeros(1, device=name).add(1).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise BenchError(f"--device {name} cannot be used: {cause}") from error


def _search_file(path: Path, pattern: str) -> str | None:
    """Returns the pattern's first group, or None if it does not match or there is no such file."""
    if not path.exists():
        return None
    match = re.search(pattern, path.read_text())
    return match[1] if match else None
