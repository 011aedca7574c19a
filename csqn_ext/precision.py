"""float64 where a device lacks it, and true float32 where it would take a short cut."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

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
def exactly(device: torch.device) -> Iterator[None]:
    """Meanwhile, each matrix product on this kind of device is in the dtype of its operands."""
    with (
        torch.autocast(device.type, enabled=False),
        without_tf32() if device.type == "cuda" else contextlib.nullcontext(),
    ):
        yield


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """TF32, which cuDNN uses by default, keeps 10 bits: too few for differences of gradients.

    torch has older and newer switches for it, and reading the older raises an error while the two
    disagree. `cudnn.flags` reads them. So both are set, unless the user's disagree already.
    """
    backends: Any = torch.backends
    cuda, cudnn = backends.cuda, backends.cudnn
    newer = (cuda.matmul, cudnn.conv, cudnn.rnn) if hasattr(cudnn, "conv") else ()
    with contextlib.ExitStack() as stack:
        for owner in newer:
            stack.callback(setattr, owner, "fp32_precision", owner.fp32_precision)
        with contextlib.suppress(RuntimeError):
            if (level := torch.get_float32_matmul_precision()) != "highest":
                if newer:  # the older switch sets oneDNN's too
                    onednn = backends.mkldnn.matmul
                    stack.callback(setattr, onednn, "fp32_precision", onednn.fp32_precision)
                stack.callback(torch.set_float32_matmul_precision, level)
                torch.set_float32_matmul_precision("highest")
        with contextlib.suppress(RuntimeError):
            stack.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
        for owner in newer:
            owner.fp32_precision = "ieee"
        yield
