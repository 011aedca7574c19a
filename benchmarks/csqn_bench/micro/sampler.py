"""Hessian-vector products against their peers, and the memory of a consolidation."""

from __future__ import annotations

import functools
import importlib.util
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import csqn_ext

from .. import models
from ..tasks import Batch
from . import timing

VECTORS = 20

# Name, network, input shape, batch size and batches. The first three have the paper's batch sizes.
CASES = (
    ("mlp", models.mlp, (1, 28, 28), 64, 32),
    ("lenet", models.lenet, (3, 32, 32), 128, 1),
    ("resnet18", models.resnet18, (3, 32, 32), 64, 1),
    ("mlp", models.mlp, (1, 28, 28), 1024, 2),
)


def measure_products(device: torch.device, rounds: int) -> Iterator[list[dict[str, Any]]]:
    for name, network, shape, size, count in CASES:
        torch.manual_seed(0)
        model, data = network().to(device).eval(), random_batches(shape, size, count, device)
        vectors = torch.randn(VECTORS, sum(p.numel() for p in model.parameters()), device=device)
        ours = functools.partial(csqn_ext.hvp, model, data, vectors, progress=False)
        contenders: dict[str, Callable[[], Tensor]] = {
            "csqn_ext.hvp": ours,
            "the same, strategy=vmap": functools.partial(ours, strategy="vmap"),
            "double-backward loop": functools.partial(double_backward, model, data, vectors),
        }
        if importlib.util.find_spec("curvlinops"):
            contenders["curvlinops"] = _curvlinops(model, data, vectors)
        else:
            print("curvlinops is left out; the extra 'peers' installs it")
        outputs: dict[str, Tensor] = {}

        def keeping(
            label: str, run: Callable[[], Tensor], kept: dict[str, Tensor] = outputs
        ) -> Any:
            return lambda: kept.update({label: run()})

        times = timing.interleaved(
            {k: keeping(k, run) for k, run in contenders.items()}, device, rounds
        )
        reference = outputs["double-backward loop"]
        yield [
            {
                "model": name,
                "batches": f"{count} × {size}",
                "method": method,
                "ms": ms,
                "time_over_ours": ms / times["csqn_ext.hvp"],
                "error_against_loop": (
                    (outputs[method] - reference).norm() / reference.norm()
                ).item(),
            }
            for method, ms in times.items()
        ]


def double_backward(model: nn.Module, data: Sequence[Batch], vectors: Tensor) -> Tensor:
    """The usual loop at its best: one graph per batch serves all vectors, and nothing is copied."""
    params = list(model.parameters())
    total = torch.zeros_like(vectors)

    def split(flat: Tensor) -> list[Tensor]:
        parts = flat.split([p.numel() for p in params])
        return [part.view_as(p) for part, p in zip(parts, params, strict=True)]

    for x, y in data:
        gradient = torch.autograd.grad(F.cross_entropy(model(x), y), params, create_graph=True)
        for vector, row in zip(vectors, total, strict=True):
            product = torch.autograd.grad(gradient, params, split(vector), retain_graph=True)
            torch._foreach_add_(split(row), product, alpha=1 / len(data))
    return total


def measure_memory(device: torch.device) -> Iterator[list[dict[str, Any]]]:
    """The peak of a second consolidation above what is stored after it, activations included."""
    rows = []
    for method, reduction, count in (
        *(("sr1", None, count) for count in (1, 16, 64)),
        *(("sr1", "ct", 16), ("bfgs", None, 16), ("bfgs", "ct", 16)),
    ):
        torch.manual_seed(0)
        model, data = models.mlp().to(device), random_batches((1, 28, 28), 64, count, device)
        optimizer = csqn_ext.CSQNOptimizer(
            torch.optim.Adam(model.parameters()),
            1.0,
            rank=VECTORS,
            method=method,
            reduction=reduction,
        )
        optimizer.consolidate(model, data[:1])
        before = optimizer.curvature.nbytes
        peak = timing.peak_allocated(functools.partial(optimizer.consolidate, model, data), device)
        if device.type == "cuda":  # on a CPU, Z is mapped outside torch's allocator
            peak -= optimizer.curvature.nbytes - before
        stack = VECTORS * sum(p.nbytes for p in model.parameters())
        rows.append(
            {
                "method": method,
                "reduction": reduction,
                "samples": 64 * count,
                "peak_MB": peak / 1e6,
                "peak_in_MN_floats": peak / stack,
            }
        )
    yield rows


def random_batches(
    shape: tuple[int, ...], size: int, count: int, device: torch.device
) -> list[Batch]:
    """Time and memory do not depend on the values, so they are random."""
    x, y = torch.randn(count, size, *shape), torch.randint(10, (count, size))
    return list(zip(x.to(device), y.to(device), strict=True))


def _curvlinops(model: nn.Module, data: Sequence[Batch], vectors: Tensor) -> Callable[[], Tensor]:
    from curvlinops import HessianLinearOperator

    params = list(model.parameters())
    hessian = HessianLinearOperator(
        model, nn.CrossEntropyLoss(), params, data, check_deterministic=False
    )
    return lambda: (hessian @ vectors.T).T
