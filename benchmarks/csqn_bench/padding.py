"""Skips the products with padding in a convolution whose kernel is larger than its input.

At 32 × 32 pixels, the last stage of a ResNet-18 works on single pixels, so eight of each kernel's
nine taps only ever meet zeros. On a CPU they take half of a training step. Outputs and gradients
stay the same, and the layers keep all their weights.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode


class SkipPadding(TorchFunctionMode):
    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if func is torch.conv2d and len(args) == 7 and _gives_one_pixel(*args):
            x, weight, bias = args[:3]
            live = weight[..., 1 : 1 + x.shape[2], 1 : 1 + x.shape[3]]
            return F.linear(x.flatten(1), live.flatten(1), bias)[..., None, None]
        return func(*args, **(kwargs or {}))


def _gives_one_pixel(
    x: Tensor, weight: Tensor, bias: Any, stride: Any, padding: Any, dilation: Any, groups: int
) -> bool:
    usual = weight.shape[2:] == (3, 3) and padding == dilation == (1, 1) and groups == 1
    return usual and x.ndim == 4 and stride in ((1, 1), (2, 2)) and max(x.shape[2:]) <= stride[0]
