"""The strategies of strategies.py for Jᵀ F J, the Gauss-Newton matrix, in place of the Hessian."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..fisher.distributions import Predictions
from ..fisher.likelihood import predict
from ..objective import Gradients, Objective
from .kinks import Pattern
from .second_order import SecondOrderLayers
from .strategies import Products, Strategy, central_differences, differentiate_along, stack_of_one


def graph(objective: Objective, batch: Any, vectors: Sequence[Tensor], chunk: int) -> Products:
    """Jᵀu is linear in u, so its derivative along v is Jv."""
    with SecondOrderLayers():
        found = predict(objective, batch).predictions
    if not (outputs := [p.output for p in found]):
        return _pull_back(objective, found, [()] * len(vectors[0]))
    free = [torch.zeros_like(output, requires_grad=True) for output in outputs]
    pulled = torch.autograd.grad(
        outputs, objective.params, free, create_graph=True, allow_unused=True
    )
    return _pull_back(objective, found, differentiate_along(pulled, free, vectors))


def differences(
    objective: Objective, batch: Any, vectors: Sequence[Tensor], chunk: int
) -> Products:
    pattern = Pattern()

    def found() -> list[Predictions]:
        with pattern:
            return predict(objective, batch).predictions

    def outputs() -> Gradients:
        return [p.output.detach() for p in found()]

    return _pull_back(
        objective,
        found(),
        central_differences(objective, outputs, vectors),
    )


def _pull_back(
    objective: Objective, found: Sequence[Predictions], tangents: Iterable[Gradients]
) -> Products:
    outputs = [p.output for p in found]
    for pushed in tangents:
        weighted = [
            torch.zeros_like(p.output) if tangent is None else p.product(tangent)
            for p, tangent in zip(found, pushed, strict=True)
        ]
        products: Gradients = [None] * len(objective.params)
        if found:
            products = torch.autograd.grad(
                outputs, objective.params, weighted, retain_graph=True, allow_unused=True
            )
        yield 1, stack_of_one(products)


LADDER: dict[str, Strategy] = {"graph": graph, "differences": differences}
