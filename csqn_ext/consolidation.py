"""One task's way into the curvature: estimate, reduce, store. Nothing here changes its inputs."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from . import kronecker, parameters, reductions
from .blocks import Block
from .curvature import Curvature
from .diagnostics import all_finite, check_tensor
from .estimation import gauss_newton, nystrom, quasi_newton
from .estimation.base import Base
from .estimation.batches import Batches
from .estimation.exact import exact_fisher
from .estimation.fisher import empirical_fisher
from .estimation.hessian import HessianProducts
from .estimation.objective import Objective
from .estimation.probes import draw_probes, fork
from .kronecker import Layer
from .settings import Settings
from .team import Team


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
    """One task's curvature: a diagonal, Kronecker products, and signed outer products."""

    diagonal: Tensor
    factors: dict[int, Tensor] = field(default_factory=dict)
    """A (k, N) stack of vectors per sign. `add_estimate` takes them out, to free them early."""
    layers: tuple[Layer, ...] = ()
    pairs: int = 0
    strategy: str | None = None


def estimate_task(
    objective: Objective,
    batches: Batches,
    settings: Settings,
    generator: torch.Generator,
    strategy: str,
) -> Estimate:
    team = objective.team
    base = _estimate_base(objective, batches, settings, generator)
    if settings.rank == 0:
        return Estimate(base.diagonal, layers=base.layers)
    probes = [draw_probes(base.whole_diagonal(), settings.rank, generator, team)]
    if settings.method == "nystrom":
        products = HessianProducts(objective, strategy, gauss_newton.LADDER)
        multiply = functools.partial(products, batches)
        iterations = settings.power_iterations
        diagonal, z = nystrom.sketch(base, probes, multiply, iterations, objective.precision, team)
        return Estimate(diagonal, {1: z}, base.layers, len(z), products.strategy)
    products = HessianProducts(objective, strategy)
    update = quasi_newton.sr1 if settings.method == "sr1" else quasi_newton.bfgs
    factors, pairs = update(
        base, probes[0], products(batches, probes[0]), objective.precision, team
    )
    return Estimate(base.diagonal, factors, base.layers, pairs, products.strategy)


def _estimate_base(
    objective: Objective, batches: Batches, settings: Settings, generator: torch.Generator
) -> Base:
    if settings.base == "kronecker" or settings.method == "nystrom":
        noise = fork(generator, objective.team, objective.params[0].device)
        base = exact_fisher(objective, batches, factored=settings.base == "kronecker", noise=noise)
    elif settings.fisher == "exact":
        base = exact_fisher(objective, batches)
    else:
        base = Base(empirical_fisher(objective, batches, settings.fisher))
    diagonal = base.whole_diagonal()
    if not all_finite(diagonal):
        raise ValueError(
            "the gradient of a batch is NaN or too large to square; the loss is finite"
        )
    if not any(objective.team.gather(bool(diagonal.any()))):
        raise ValueError(
            "the Fisher diagonal is all zero: the loss has no gradient with respect to the "
            "protected parameters. Check that loss_fn uses them, and that model is the optimizer's"
        )
    return base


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


@torch.no_grad()
def add_estimate(
    curvature: Curvature,
    estimate: Estimate,
    params: Sequence[Tensor],
    settings: Settings,
    team: Team,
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
        Block.of(reductions.without_zero_rows(estimate.factors.pop(sign), team), storage, sign=sign)
        for sign in sorted(estimate.factors, reverse=True)
    ]
    reduce = reductions.Reducer(
        settings.reduction, len(anchor), settings.columns_per_task, storage, team
    )
    return replace(
        curvature,
        anchor=anchor,
        blocks=reduce(curvature.blocks, new, diagonal),
        diagonal=diagonal,
        layers=kronecker.merged(curvature.layers, estimate.layers),
        tasks=curvature.tasks + 1,
    )
