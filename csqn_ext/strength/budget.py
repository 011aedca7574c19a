"""`max_drift`: λ follows the KL divergence that is measured on a few kept samples."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import check_count, check_non_negative
from ..distributed.groups import team_of
from ..estimation.data import nests
from ..estimation.data.batches import Batches
from ..estimation.fisher.distributions import Predictions
from ..estimation.fisher.likelihood import predict
from ..estimation.objective import DEFAULT_BUDGET, LossFn, Objective
from ..estimation.parallel import objective_class
from . import references
from .references import Reference

MIN_PREDICTIONS, MIN_SAMPLES, MAX_BATCHES = 128, 4, 16
STEPS_PER_BATCH = 5
"""A forward pass is a third of a step, so one per five steps takes under a tenth of the time."""

_ABOVE, _BELOW, _INTEGRAL = 1.5, 0.7, 0.6
"""The controller's coefficients: proportional above and below the budget, and integral."""
_LOWEST, _HIGHEST = 1e-3, 1e5
"""The range of λ, as multiples of where it started."""


@dataclass(frozen=True, eq=False)
class Task:
    """What it takes to run the kept batches again. A checkpoint cannot hold either."""

    model: nn.Module
    loss_fn: LossFn | None


@dataclass(frozen=True, eq=False)
class DriftBudget:
    """Never changes: each step makes a new one. It counts steps and reads no clock, so that a run
    resumes bit for bit."""

    limit: float
    batches: list[Any]
    references: list[list[Reference]]
    """Per batch, one for each term of the loss."""
    interval: int
    model_class: str
    needs_loss_fn: bool
    steps: int = 0
    drift: float = 0.0
    factor: float = 1.0
    """λ, over the λ that it started from."""
    integral: float = 0.0
    gain: float = 1.0
    error: float = 0.0
    """log(drift / limit) at the last measurement."""

    @property
    def is_due(self) -> bool:
        """Whether to measure at this step. That is more often at the start, when λ is far off."""
        early = self.steps < self.interval and self.steps.bit_count() == 1 and self.steps > 1
        return early or self.steps % self.interval == 0

    def measure(self, task: Task, params: Sequence[Tensor]) -> float:
        team, total = team_of(params), 0.0
        kind = objective_class(team)
        objective = kind(task.model, params, task.loss_fn, DEFAULT_BUDGET, team)
        with torch.inference_mode(False), objective.evaluating(second_order=False):
            for batch, kept in zip(self.batches, self.references, strict=True):
                found = _predictions(objective, batch)
                pairs = zip(kept, found, strict=True)
                total += sum(references.divergence(*pair).item() for pair in pairs)
                del found, pairs
        return max(0.0, team.gather(total)[0] / len(self.batches))

    def steered(self, drift: float) -> DriftBudget:
        """A proportional-integral controller of log λ.

        Drift lags behind a change of λ, because Adam's step size does not depend on it. So the
        integral rests while the error is closing quickly. A wide swing halves the gain.
        """
        error = math.log(min(max(drift / self.limit, 0.2), 20))
        swung = error * self.error < 0 and abs(error - self.error) > 1.5
        gain = max(0.2, self.gain / 2) if swung else min(1.0, 1.1 * self.gain)
        closing = 1.2 * self.drift < drift < self.limit or self.limit < drift < 0.7 * self.drift
        integral = self.integral + (0 if closing else gain * _INTEGRAL * error)
        integral = min(max(integral, math.log(_LOWEST)), math.log(_HIGHEST))
        factor = math.exp(integral + gain * (_ABOVE if error > 0 else _BELOW) * error)
        if factor >= _HIGHEST > self.factor and drift > 2 * self.limit:
            warnings.warn(
                f"the drift is {drift:.3g} and max_drift is {self.limit:g}, with the strength at "
                "its highest. Lower the learning rate, and see the report for "
                "what is not protected",
                stacklevel=7,
            )
        factor = min(max(factor, _LOWEST), _HIGHEST)
        return replace(self, drift=drift, factor=factor, integral=integral, gain=gain, error=error)

    def encode(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def decode(cls, stored: Mapping[str, Any]) -> DriftBudget:
        budget = cls(**{field.name: stored[field.name] for field in fields(cls)})
        check_limit(budget.limit)
        check_count("the budget's interval", budget.interval, 1)
        check_count("the budget's steps", budget.steps, 0)
        for name in ("drift", "factor", "integral", "gain", "error"):
            check_non_negative(f"the budget's {name}", abs(getattr(budget, name)))
        whole = all(
            {"rows", "values", "masses"} <= r.keys() for rs in budget.references for r in rs
        )
        if not whole or not budget.batches or len(budget.batches) != len(budget.references):
            raise ValueError("the budget's samples and predictions do not match")
        return budget


def check_limit(value: object) -> float:
    if (limit := check_non_negative("max_drift", value)) == 0:
        raise ValueError("max_drift must be positive, such as 0.02 nats; got 0")
    return limit


def start(
    objective: Objective, batches: Batches, limit: float, noise: torch.Generator
) -> DriftBudget:
    """Keeps the first few samples. Of several processes, all keep the same."""
    kept, found, samples, predictions, largest = [], [], 0, 0, 1

    def remember(batch: Any) -> list[Reference]:
        return [references.remember(term, noise) for term in _predictions(objective, batch)]

    first: Iterable[tuple[Any, int]] = batches.peek(MAX_BATCHES)
    if objective.sharded:  # no process can run the model on its own
        offered = objective.team.gather([(nests.stored_copy(batch), n) for batch, n in first])
        first = next(filter(None, offered))
    for batch, size in first:
        if not (terms := remember(batch)):
            continue
        each, largest = max(len(term["rows"]) for term in terms) / size, max(largest, size)
        needed = max(MIN_SAMPLES - samples, math.ceil((MIN_PREDICTIONS - predictions) / each))
        if needed < size and nests.can_be_cut(batch, size):
            fewer = nests.take(batch, size, 0, needed)
            if fewer_terms := remember(fewer):
                batch, size, terms = fewer, needed, fewer_terms
        kept.append(nests.stored_copy(batch))
        found.append(nests.stored_copy(terms))
        samples, predictions = samples + size, predictions + round(size * each)
        if size >= needed:
            break
    interval = STEPS_PER_BATCH * math.ceil(samples / largest)
    own = DriftBudget(
        limit, kept, found, interval, type(objective.model).__name__, not objective.has_default_loss
    )
    budget = next((b for b in objective.team.gather(own) if b.batches), None)
    if budget is None:
        raise ValueError(
            "max_drift needs the model's predictions, but loss_fn calls none of cross_entropy, "
            "nll_loss, log_softmax, mse_loss or the binary cross-entropies. Leave max_drift out"
        )
    return budget


def _predictions(objective: Objective, batch: Any) -> list[Predictions]:
    return [p for p in predict(objective, objective.place(batch)).predictions if p.weights.any()]
