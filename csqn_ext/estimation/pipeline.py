"""One task's way into the curvature: estimate its terms, then merge them in.

Nothing here changes its inputs. The caller swaps in the new state, or keeps the old after an error.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import all_finite, check_choice, check_tensor
from ..curvature.diagonal import Diagonal
from ..curvature.low_rank import LowRank
from ..curvature.term import MergeContext, Term
from ..curvature.total import TermSum
from ..distributed import selection
from ..distributed.team import Team
from ..settings import Settings
from ..tracking import parameters
from ..tracking.protection import Protection
from . import memory
from .data.batches import Batches
from .fisher.empirical import empirical_fisher
from .fisher.exact import exact_fisher
from .low_rank import nystrom, quasi_newton
from .low_rank.probes import draw_probes, fork, probe_generator
from .objective import LossFn, Objective
from .products import gauss_newton
from .products.hessian import STRATEGIES, HessianProducts
from .report import ConsolidationReport


@dataclass(frozen=True)
class Request:
    """The arguments of `CSQNOptimizer.consolidate` that bear on the estimate."""

    model: nn.Module
    data: Iterable[Any]
    loss_fn: LossFn | None
    max_samples: int | None
    generator: torch.Generator | None
    strategy: str
    memory_budget: int
    progress: bool | None
    process_group: Any


@dataclass
class _Estimate:
    base: Sequence[Term]
    factors: dict[int, Tensor] = field(default_factory=dict)
    """The low-rank term, as a (k, N) stack of vectors per sign."""
    pairs: int = 0
    strategy: str | None = None


def consolidate(
    state: Protection, settings: Settings, request: Request, penalty: float
) -> tuple[Protection, ConsolidationReport]:
    """The state with one more task, estimated from a model and its data."""
    started, state = time.perf_counter(), state.for_new_task()
    team = selection.team_of(state.params, request.model, request.process_group)
    with team.together():
        check_choice("strategy", request.strategy, STRATEGIES)
        if state.curvature.mesh is not None:
            selection.check_shardable(settings, request.strategy)
        objective = selection.objective_class(team)(
            request.model, state.params, request.loss_fn, request.memory_budget, team
        )
        generator = probe_generator(request.generator, state.curvature.tasks, team)
        memory.check_fits(state.curvature, settings)
        batches = Batches(request.data, request.max_samples, request.progress, team)
        with objective.evaluating(), batches:
            base = _estimate_base(objective, batches, settings, state, generator)
            estimate = _correct(base, objective, batches, settings, generator, request.strategy)
        state = _with_task(state, estimate, settings, team)
        return state, ConsolidationReport(
            samples=batches.total_samples(),
            pairs=estimate.pairs,
            columns=state.curvature.rank,
            bytes=state.curvature.nbytes,
            seconds=time.perf_counter() - started,
            penalty=penalty,
            strategy=estimate.strategy,
            notes=tuple(objective.notes),
        )


def add_task(
    state: Protection, settings: Settings, diagonal: object, factor: object, signs: object
) -> Protection:
    """The state with one more task, from the arguments of `CSQNOptimizer.add_task`."""
    state = state.for_new_task()
    team = selection.team_of(state.params)
    with team.together():
        if state.curvature.mesh is not None:
            selection.check_shardable(settings)
        estimate = _given_estimate(state.curvature.anchor, diagonal, factor, signs)
        return _with_task(state, estimate, settings, team)


def _estimate_base(
    objective: Objective,
    batches: Batches,
    settings: Settings,
    state: Protection,
    generator: torch.Generator,
) -> TermSum:
    terms: Sequence[Term]
    if settings.base == "kronecker" or settings.method == "nystrom":
        noise = fork(generator, objective.team, objective.params[0].device)
        terms = exact_fisher(objective, batches, factored=settings.base == "kronecker", noise=noise)
    elif settings.fisher == "exact":
        terms = exact_fisher(objective, batches)
    else:
        terms = [Diagonal(empirical_fisher(objective, batches, settings.fisher))]
    base = TermSum(state.curvature.layout, tuple(terms))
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


def _correct(
    base: TermSum,
    objective: Objective,
    batches: Batches,
    settings: Settings,
    generator: torch.Generator,
    strategy: str,
) -> _Estimate:
    """The base with its sampled low-rank correction."""
    if settings.rank == 0:
        return _Estimate(base.terms)
    team = objective.team
    probes = [draw_probes(base.whole_diagonal(), settings.rank, generator, team)]
    if settings.method == "nystrom":
        products = HessianProducts(objective, strategy, gauss_newton.LADDER)
        multiply = functools.partial(products, batches)
        iterations = settings.power_iterations
        terms, z = nystrom.sketch(base, probes, multiply, iterations, objective.precision, team)
        return _Estimate(terms, {1: z}, len(z), products.strategy)
    products = HessianProducts(objective, strategy)
    update = quasi_newton.sr1 if settings.method == "sr1" else quasi_newton.bfgs
    factors, pairs = update(
        base, probes[0], products(batches, probes[0]), objective.precision, team
    )
    return _Estimate(base.terms, factors, pairs, products.strategy)


def _given_estimate(like: Tensor, diagonal: object, factor: object, signs: object) -> _Estimate:
    checked = check_tensor("diagonal", diagonal, (len(like),)).to(like)
    if (checked < 0).any():
        raise ValueError(f"diagonal must be non-negative; its minimum is {checked.min().item()}")
    if factor is None:
        if signs is not None:
            raise ValueError("signs was given without a factor")
        return _Estimate([Diagonal(checked)])
    rows = check_tensor("factor", factor, ("K", len(like))).to(like)
    factors = {1: rows}
    if signs is not None:
        signs = check_tensor("signs", torch.as_tensor(signs), (len(rows),)).to(like.device)
        if (signs.abs() != 1).any():
            raise ValueError(f"signs must be +1 or -1; got {signs.tolist()}")
        if (signs < 0).any():
            factors = {1: rows[signs > 0], -1: rows[signs < 0]}
    return _Estimate([Diagonal(checked)], factors)


@torch.no_grad()
def _with_task(
    state: Protection, estimate: _Estimate, settings: Settings, team: Team
) -> Protection:
    curvature = state.curvature
    anchor = parameters.flatten(state.params, curvature.anchor.dtype)
    if not all_finite(anchor):
        raise ValueError("the protected parameters hold NaN or infinity; training has diverged")
    terms = [*estimate.base, LowRank.of_task(estimate.factors, anchor, settings, team)]
    context = MergeContext(curvature.layout, anchor.dtype, settings, team)
    return replace(state, curvature=curvature.with_task(terms, anchor, context))
