"""Linear and Conv2d layers seen alike: a matrix [weight | bias] applied to rows [input | 1]."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Affine = nn.Linear | nn.Conv2d


def affine_layers(module: nn.Module) -> list[Affine]:
    return [layer for layer in module.modules() if isinstance(layer, Affine)]


@contextlib.contextmanager
def recording(layers: Sequence[nn.Module]) -> Iterator[dict[nn.Module, tuple[Tensor, Tensor]]]:
    """Each layer's latest input and output."""
    seen = {}

    def record(layer: nn.Module, inputs: tuple[Tensor], output: Tensor) -> Tensor:
        seen[layer] = inputs[0].detach(), output
        return output.clone()  # a ReLU may overwrite it

    with contextlib.ExitStack() as stack:
        for layer in layers:
            stack.enter_context(layer.register_forward_hook(record))
        yield seen


def input_rows(layer: Affine, x: Tensor) -> Tensor:
    """One row per sample, and for a convolution per position."""
    if isinstance(layer, nn.Conv2d):
        assert not isinstance(layer.padding, str) and layer.groups == 1
        patches = F.unfold(x, layer.kernel_size, layer.dilation, layer.padding, layer.stride)
        x = patches.transpose(1, 2).flatten(0, 1)
    return x if layer.bias is None else F.pad(x, (0, 1), value=1)


def as_matrix(weight: Tensor, bias: Tensor | None) -> Tensor:
    return weight.flatten(1) if bias is None else torch.cat([weight.flatten(1), bias[:, None]], 1)


def gradient_matrix(layer: Affine) -> Tensor:
    assert layer.weight.grad is not None
    return as_matrix(layer.weight.grad, None if layer.bias is None else layer.bias.grad)


def add_to_gradient(layer: Affine, matrix: Tensor, factor: float) -> None:
    assert layer.weight.grad is not None
    width = layer.weight[0].numel()
    layer.weight.grad.add_(matrix[:, :width].view_as(layer.weight), alpha=factor)
    if layer.bias is not None and layer.bias.grad is not None:
        layer.bias.grad.add_(matrix[:, width], alpha=factor)
