"""Scratch memory on the CPU, which a kernel's calls take in turns."""

from __future__ import annotations

import torch


class Scratch:
    def __init__(self) -> None:
        self._memory = torch.empty(0, dtype=torch.uint8, device="cpu")

    def address(self, size: int) -> int:
        """Of at least so many bytes, aligned to a cache line. They hold anything at first."""
        if size > len(self._memory):
            self._memory = self._memory.new_empty(0)  # so that both are never held at once
            self._memory = self._memory.new_empty(size)
        return self._memory.data_ptr()
