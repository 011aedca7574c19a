"""Copies between the host and a device. The host waits for each copy that it reads, so those are
gathered into one."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """A CPU tensor on `device`. The host does not wait for a GPU."""
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def fetch(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Small tensors on the CPU in float64, with one wait for each device that they are on."""
    found = [tensor.detach() for tensor in tensors]
    for device in {tensor.device for tensor in found if not tensor.is_cpu}:
        there = {i: tensor for i, tensor in enumerate(found) if tensor.device == device}
        wide = any(tensor.dtype == torch.float64 for tensor in there.values())
        flat = [t.reshape(-1).to(torch.float64 if wide else torch.float32) for t in there.values()]
        for i, part in zip(there, torch.cat(flat).cpu().split([*map(len, flat)]), strict=True):
            found[i] = part.view(there[i].shape)
    return [tensor.double() for tensor in found]


def numbers(tensors: Sequence[Tensor]) -> list[float]:
    """`fetch`, for tensors with one element."""
    return [tensor.item() for tensor in fetch(tensors)]
