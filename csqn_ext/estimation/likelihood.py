"""Finds the model's predictive distribution inside any loss function.

The exact Fisher is Jᵀ F J, with J the Jacobian of the predictions and F the Fisher matrix of their
distribution. A loss function returns only a number, so its calls of torch's losses are observed.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .objective import Objective

_CATEGORICAL = (F.cross_entropy, F.nll_loss)
_LOSSES = {
    loss: inspect.signature(loss)
    for loss in (*_CATEGORICAL, F.mse_loss, F.binary_cross_entropy_with_logits)
}


@dataclass(frozen=True)
class Predictions:
    """The input of one loss, seen as R independent predictions of C numbers each."""

    output: Tensor
    """As it was passed, and part of the autograd graph."""
    weights: Tensor
    """Categorical: each row's share of the loss, (R, 1). Otherwise the diagonal of F, (R, C)."""
    probabilities: Tensor | None
    """(R, C), if categorical."""

    @property
    def shape(self) -> torch.Size:
        return (self.weights if self.probabilities is None else self.probabilities).shape

    def root(self, noise: Tensor) -> Tensor:
        """L·noise for (R, C) noise, where L Lᵀ = F; in the shape of `output`."""
        if (p := self.probabilities) is None:
            return self._unrows(self.weights.sqrt() * noise)
        scaled = p.sqrt() * noise
        return self._unrows(self.weights.sqrt() * (scaled - p * scaled.sum(1, keepdim=True)))

    def product(self, tangent: Tensor) -> Tensor:
        """F·tangent, both in the shape of `output`."""
        if (p := self.probabilities) is None:
            return self._unrows(self.weights * tangent.reshape(self.shape))
        scaled = p * _class_rows(tangent)
        return self._unrows(self.weights * (scaled - p * scaled.sum(1, keepdim=True)))

    def _unrows(self, rows: Tensor) -> Tensor:
        rows = rows.to(self.output.dtype)
        if self.probabilities is None or self.output.ndim < 3:
            return rows.reshape(self.output.shape)
        return rows.reshape(self.output.movedim(1, -1).shape).movedim(-1, 1)


def predict(objective: Objective, batch: Any) -> list[Predictions]:
    """Runs the loss function, and returns the predictions that its result depends on."""
    with _Observer() as observer:
        loss = objective.loss(batch)
    calls = [call for call in observer.calls if call[2].requires_grad]
    results = [result for _, _, result in calls]
    shares = (
        torch.autograd.grad(loss, results, retain_graph=True, allow_unused=True) if calls else ()
    )
    found = [
        _describe(function, arguments, share)
        for (function, arguments, _), share in zip(calls, shares, strict=True)
        if share is not None
    ]
    if not found:
        names = ", ".join(loss.__name__ for loss in _LOSSES)
        raise ValueError(
            f"the exact Fisher needs the model's predictions, but loss_fn calls none of {names} "
            "(or their modules). Use one of them, or fisher='sample'"
        )
    return found


class _Observer(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Callable[..., Tensor], dict[str, Any], Tensor]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in _LOSSES:
            bound = _LOSSES[func].bind(*args, **(kwargs or {}))
            bound.apply_defaults()
            # The caller may scale its copy in place.
            self.calls.append((func, bound.arguments, result))
            return result.clone()
        return result


def _class_rows(tensor: Tensor) -> Tensor:
    return tensor[None] if tensor.ndim == 1 else tensor.movedim(1, -1).flatten(0, -2)


def _describe(function: Any, arguments: dict[str, Any], share: Tensor) -> Predictions:
    output, target = arguments["input"], arguments["target"]
    values = output.detach().to(torch.promote_types(output.dtype, torch.float32))
    if (share < 0).any():
        raise ValueError(
            f"loss_fn gives {function.__name__} a negative weight: it is no likelihood"
        )
    mean = arguments["reduction"] == "mean"
    if function in _CATEGORICAL:
        probabilities = _class_rows(values).softmax(1)
        counted = torch.ones_like(probabilities[:, 0])
        if not target.is_floating_point():
            counted *= target.reshape(-1) != arguments["ignore_index"]
        weights = counted * share.reshape(-1) / (counted.sum() if mean else 1)
        return Predictions(output, weights.unsqueeze(1), probabilities)
    if function is F.mse_loss:
        curvature = torch.full_like(values, 2)
    else:
        curvature = values.sigmoid() * (-values).sigmoid()
    weights = curvature * share / (values.numel() if mean else 1)
    return Predictions(output, weights.reshape(len(output) if output.ndim else 1, -1), None)
