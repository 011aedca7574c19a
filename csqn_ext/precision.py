"""float64 where a device lacks it, and true float32 where it would take a short cut."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor


def home(device: torch.device) -> torch.device:
    """Where float64 sums for this device are taken. Apple's, for one, has no float64."""
    return device if device.type == "cuda" else torch.device("cpu")


def wide(tensor: Tensor) -> Tensor:
    return tensor.to(home(tensor.device)).double()


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """On `device`, in float32 if it is in float64 and the device is not its own home."""
    narrow = tensor.dtype == torch.float64 and home(device).type != device.type
    return (tensor.float() if narrow else tensor).to(device)


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """TF32, which cuDNN uses by default, keeps 10 bits: too few for differences of gradients."""
    cuda, cudnn = torch.backends.cuda, torch.backends.cudnn
    switches: list[tuple[object, str, object]]
    with contextlib.ExitStack() as stack:
        if hasattr(cudnn, "conv"):  # the older switches raise once a user has touched these
            switches = [
                (owner, "fp32_precision", "ieee") for owner in (cuda.matmul, cudnn.conv, cudnn.rnn)
            ]
        else:
            switches = [(owner, "allow_tf32", False) for owner in (cuda.matmul, cudnn)]
        for owner, name, value in switches:
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield
