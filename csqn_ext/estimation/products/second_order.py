"""Convolution and frozen BatchNorm with a quicker double backward on the CPU.

The values are torch's own. Its double backward of a convolution transposes batch and channels and
convolves with an image-sized kernel, which oneDNN does not optimize. But a convolution is a
trilinear form of input, weight and output gradient, so each derivative of any order is one of the
three ordinary kernels.
"""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import Function
from torch.nn.grad import conv2d_input, conv2d_weight
from torch.overrides import TorchFunctionMode

_OUTPUT, _INPUT, _WEIGHT = range(3)


class SecondOrderLayers(TorchFunctionMode):
    """While it is active, the layers above build the quicker graph."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        replacement = _REPLACEMENTS.get(func)
        if replacement and args and _is_plain(args[0]) and not may_be_recomputed():
            result = replacement(*args, **kwargs)
            if result is not None:
                return result
        return func(*args, **kwargs)


class _Contraction(Function):
    """One of (output, input, weight), from the other two."""

    @staticmethod
    def forward(ctx: Any, wanted: int, geometry: Any, first: Tensor, second: Tensor) -> Tensor:
        ctx.wanted, ctx.geometry = wanted, geometry
        ctx.save_for_backward(first, second)
        ctx.set_materialize_grads(False)
        input_shape, weight_shape, options = geometry
        if wanted == _OUTPUT:
            return F.conv2d(first, second, None, *options)
        if wanted == _INPUT:
            return conv2d_input(input_shape, second, first, *options)
        return conv2d_weight(second, weight_shape, first, *options)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        given = [role for role in range(3) if role != ctx.wanted]
        known = {ctx.wanted: grad, **dict(zip(given, ctx.saved_tensors, strict=True))}
        return (
            None,
            None,
            *(
                _Contraction.apply(role, ctx.geometry, *(known[r] for r in range(3) if r != role))
                if needed and grad is not None
                else None
                for role, needed in zip(given, ctx.needs_input_grad[2:], strict=True)
            ),
        )


def _is_plain(x: Any) -> bool:
    return (
        type(x) is Tensor
        and x.is_cpu
        and x.ndim == 4
        and x.dtype in (torch.float32, torch.float64)
        and not torch.is_autocast_enabled("cpu")
    )


def may_be_recomputed() -> bool:
    """Activation checkpointing would replay the layer outside this mode, with another graph."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("probing for hooks"):
            return False
    except RuntimeError:
        return True


def _conv2d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor | None:
    if isinstance(padding, str):
        return None
    geometry = input.shape, weight.shape, (stride, padding, dilation, groups)
    output = _Contraction.apply(_OUTPUT, geometry, input, weight)
    return output if bias is None else output + bias[:, None, None]


def _batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor | None:
    if training or running_mean is None or running_var is None or weight is None or bias is None:
        return None
    scale = weight * (running_var + eps).rsqrt()
    return (input - running_mean[:, None, None]) * scale[:, None, None] + bias[:, None, None]


_REPLACEMENTS: dict[Any, Any] = {F.conv2d: _conv2d, F.batch_norm: _batch_norm}
