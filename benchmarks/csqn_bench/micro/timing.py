"""Interleaved timing, and the peak of what torch allocates."""

from __future__ import annotations

import itertools
import os
import statistics
import time
from collections.abc import Callable, Mapping

import torch

_TURN_SECONDS = 0.05


def interleaved(
    contenders: Mapping[str, Callable[[], object]], device: torch.device, rounds: int
) -> dict[str, float]:
    """Milliseconds per call: the median over rounds in which all take turns, after a warm-up."""

    def seconds(function: Callable[[], object], calls: int) -> float:
        _wait(device)
        started = time.perf_counter()
        for _ in range(calls):
            function()
        _wait(device)
        return (time.perf_counter() - started) / calls

    calls = {}
    for name, function in contenders.items():
        first = seconds(function, 1)
        calls[name] = max(
            1, round(_TURN_SECONDS / (first if first > 0.5 else seconds(function, 1)))
        )
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            samples[name].append(seconds(function, calls[name]))
    return {name: 1e3 * statistics.median(values) for name, values in samples.items()}


def peak_allocated(function: Callable[[], object], device: torch.device) -> int:
    """The most bytes that torch's allocator holds during a call, above those at its start."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        function()
        return torch.cuda.max_memory_allocated(device) - before
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        function()
    events = [e for e in profile.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate((event.nbytes() for event in events), initial=0))


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
