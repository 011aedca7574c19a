"""One task's way into the curvature: estimate, reduce, store. Nothing here changes its inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from . import parameters, reductions
from .blocks import Block
from .curvature import Curvature
from .diagnostics import all_finite, check_tensor
from .estimation import fisher, quasi_newton
from .estimation.batches import Batches
from .estimation.hessian import HessianProducts
from .estimation.objective import Objective
from .estimation.probes import draw_probes
from .settings import Settings


@dataclass(frozen=True)
class ConsolidationReport:
    """What one call of `consolidate` did."""

    samples: int
    """The samples behind the estimate."""
    pairs: int
    """The (s, y) pairs that met their method's condition, of `rank` drawn."""
    columns: int
    """K, the columns of Z that are now stored for all tasks together."""
    bytes: int
    """The size of the stored curvature."""
    seconds: float
    penalty: float
    """The penalty just before the anchor moved. If it is far under the loss, λ had no effect."""
    strategy: str | None
    """How the Hessian-vector products were computed; None if there were none."""
    notes: tuple[str, ...]
    """Each step down to a slower strategy, with its cause."""


@dataclass
class Estimate:
    """One task's curvature: diag(diagonal) + positiveᵀ positive − negativeᵀ negative."""

    diagonal: Tensor
    factors: dict[int, Tensor] = field(default_factory=dict)
    """A (k, N) stack of vectors per sign. `add_estimate` takes them out, to free them early."""
    pairs: int = 0
    strategy: str | None = None


def estimate_task(
    objective: Objective,
    batches: Batches,
    settings: Settings,
    generator: torch.Generator,
    strategy: str,
) -> Estimate:
    diagonal = fisher.fisher_diagonal(objective, batches, settings.fisher)
    if not diagonal.any():
        raise ValueError(
            "the Fisher diagonal is all zero: the loss has no gradient with respect to the "
            "protected parameters. Check that loss_fn uses them, and that model is the optimizer's"
        )
    if settings.rank == 0:
        return Estimate(diagonal)
    probes = draw_probes(diagonal, settings.rank, generator)
    hessian = HessianProducts(objective, strategy)
    products = hessian(batches, probes)
    update = quasi_newton.sr1 if settings.method == "sr1" else quasi_newton.bfgs
    factors, pairs = update(diagonal, probes, products, objective.precision)
    return Estimate(diagonal, factors, pairs, hessian.strategy)


def given_estimate(like: Tensor, diagonal: object, factor: object, signs: object) -> Estimate:
    """Checks the arguments of `add_task`. `like` has the curvature's size, dtype and device."""
    checked = check_tensor("diagonal", diagonal, (len(like),)).to(like)
    if (checked < 0).any():
        raise ValueError(f"diagonal must be non-negative; its minimum is {checked.min().item()}")
    if factor is None:
        if signs is not None:
            raise ValueError("signs was given without a factor")
        return Estimate(checked)
    rows = check_tensor("factor", factor, ("K", len(like))).to(like)
    factors = {1: rows}
    if signs is not None:
        signs = check_tensor("signs", torch.as_tensor(signs), (len(rows),)).to(like.device)
        if (signs.abs() != 1).any():
            raise ValueError(f"signs must be +1 or -1; got {signs.tolist()}")
        if (signs < 0).any():
            factors = {1: rows[signs > 0], -1: rows[signs < 0]}
    return Estimate(checked, factors)


def add_estimate(
    curvature: Curvature, estimate: Estimate, params: Sequence[Tensor], settings: Settings
) -> Curvature:
    """B0 += Ω; append Z; reduce; θ* = θ."""
    anchor = parameters.flatten(params, curvature.anchor.dtype)
    diagonal = curvature.diagonal + estimate.diagonal.to(anchor)
    if not all_finite(anchor):
        raise ValueError("the protected parameters hold NaN or infinity; training has diverged")
    if not all(map(all_finite, (diagonal, *estimate.factors.values()))):
        raise ValueError(f"the curvature is not finite in {anchor.dtype}")

    storage = settings.storage or anchor.dtype
    estimate.factors.setdefault(1, anchor.new_empty(0, len(anchor)))
    if not reductions.keeps_negative(settings.reduction):
        estimate.factors.pop(-1, None)
    new = [
        Block.of(reductions.without_zero_rows(estimate.factors.pop(sign)), storage, sign=sign)
        for sign in sorted(estimate.factors, reverse=True)
    ]
    blocks = reductions.reduce(
        settings.reduction,
        curvature.blocks,
        new,
        size=len(anchor),
        columns=settings.columns_per_task,
        storage=storage,
    )
    return replace(
        curvature, anchor=anchor, diagonal=diagonal, blocks=blocks, tasks=curvature.tasks + 1
    )
