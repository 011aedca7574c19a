"""Stand-ins for bitsandbytes' 4-bit and 8-bit weights, which have no gradient of their own.

A layer's curvature needs only its input and the gradient at its output. So a node that changes
nothing is put behind the layer, and a rule reads it as if it were the matrix product.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn


class QuantizedLinear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, output: Tensor, x: Tensor, stand_in: Tensor) -> Tensor:
        context.save_for_backward(x)
        context.zeros = stand_in.new_zeros(()).expand_as(stand_in)
        return output.clone()

    @staticmethod
    def backward(context: Any, grad: Tensor) -> tuple[Tensor, None, Tensor]:
        return grad, None, context.zeros


def is_quantized(layer: nn.Module) -> bool:
    return type(layer).__module__.startswith("bitsandbytes.") and isinstance(layer, nn.Linear)


def dequantized(layer: Any) -> Tensor:
    from peft.utils.integrations import dequantize_bnb_weight

    return dequantize_bnb_weight(layer.weight, getattr(layer, "state", None)).detach().float()


@contextlib.contextmanager
def stand_ins(layers: Iterable[Any]) -> Iterator[dict[int, Tensor]]:
    """By the id of each layer's weight, a tensor of its true shape and norm, in no memory."""

    def hook(stand_in: Tensor, _: nn.Module, args: tuple[Tensor, ...], output: Tensor) -> Tensor:
        return QuantizedLinear.apply(output, args[0], stand_in)

    found = {}
    with contextlib.ExitStack() as hooks:
        for layer in layers:
            size = dequantized(layer).square().mean().sqrt()
            stand_in = size.expand(layer.out_features, layer.in_features).requires_grad_()
            hooks.enter_context(layer.register_forward_hook(functools.partial(hook, stand_in)))
            found[id(layer.weight)] = stand_in
        yield found
