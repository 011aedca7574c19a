"""The inputs and outputs of the layers whose Fisher follows from those alone."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .objective import graph_nodes

_ARGUMENTS: dict[Any, tuple[str, ...]] = {
    F.linear: ("input", "weight", "bias"),
    F.conv2d: ("input", "weight", "bias", "stride", "padding", "dilation", "groups"),
    F.batch_norm: (
        "input",
        "running_mean",
        "running_var",
        "weight",
        "bias",
        "training",
        "momentum",
        "eps",
    ),
}


@dataclass
class Tap:
    """One call of a layer. `weight` and `bias` index the protected parameters."""

    function: Any
    arguments: dict[str, Any]
    output: Tensor
    weight: int
    bias: int | None

    @property
    def input(self) -> Tensor:
        x = self.arguments["input"].detach()
        return x.to(torch.promote_types(x.dtype, torch.float32))

    def input_rows(self) -> Tensor:
        """(samples, positions, fan-in) of a linear layer or a convolution."""
        x = self.input
        if self.function is F.linear:
            return x.reshape(len(x), -1, x.shape[-1])
        kernel = self.arguments["weight"].shape[2:]
        stride, padding, dilation = (
            self.arguments.get(name, default)
            for name, default in (("stride", 1), ("padding", 0), ("dilation", 1))
        )
        if padding == "same":
            steps = (dilation,) * 2 if isinstance(dilation, int) else dilation
            height, width = (step * (size - 1) for step, size in zip(steps, kernel, strict=True))
            x = F.pad(x, (width // 2, width - width // 2, height // 2, height - height // 2))
        return F.unfold(x, kernel, dilation, 0 if isinstance(padding, str) else padding, stride).mT

    def output_rows(self, tensor: Tensor) -> Tensor:
        """(samples, positions, channels) of a tensor in the output's shape."""
        last = tensor if self.function is F.linear else tensor.movedim(1, -1)
        return last.reshape(len(last), -1, last.shape[-1])

    def normalized_rows(self) -> Tensor:
        """What a frozen BatchNorm's weight multiplies."""
        x = self.input
        mean, variance = (self.arguments[name].to(x) for name in ("running_mean", "running_var"))
        return self.output_rows(
            F.batch_norm(x, mean, variance, eps=self.arguments.get("eps", 1e-5))
        )


class Recorder(TorchFunctionMode):
    def __init__(self, params: Sequence[Tensor]) -> None:
        super().__init__()
        self._index = {id(p): i for i, p in enumerate(params)}
        self._taps: list[Tap] = []
        self.samples_interact = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        if func not in _ARGUMENTS:
            return output
        arguments = dict(zip(_ARGUMENTS[func], args, strict=False)) | (kwargs or {})
        self.samples_interact |= bool(arguments.get("training"))
        weight, bias = (self._index.get(id(arguments.get(name))) for name in ("weight", "bias"))
        usual = (
            output.ndim == 4 and arguments.get("groups", 1) == 1
            if func is F.conv2d
            else output.ndim > 1
        )
        if weight is None or not usual or (func is F.linear and arguments["weight"].ndim != 2):
            return output
        self._taps.append(Tap(func, arguments, output, weight, bias))
        return output.clone()  # an activation may overwrite it

    def sole_uses(self, outputs: Sequence[Tensor]) -> tuple[list[Tap], set[int]]:
        """The taps that are their weight's only way to `outputs`, and all parameters with a way."""
        nodes = set(graph_nodes(*outputs))
        leaves = (
            getattr(parent, "variable", None) for n in nodes for parent, _ in n.next_functions
        )
        uses = Counter(self._index[id(leaf)] for leaf in leaves if id(leaf) in self._index)
        taps = [tap for tap in self._taps if uses[tap.weight] == 1 and tap.output.grad_fn in nodes]
        for tap in taps:
            if tap.bias is not None and uses[tap.bias] != 1:
                tap.bias = None
        return taps, set(uses)
