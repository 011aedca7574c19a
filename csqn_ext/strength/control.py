"""The λ in force, and who decides it: the user, `auto`, or a drift budget."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from .. import last_resort
from ..checks import check_choice, check_non_negative
from ..tracking.models import count_held
from ..tracking.protection import Protection
from . import automatic
from .budget import DriftBudget, Task
from .stability import StabilityLimit

_STABLE_SHARE = 0.5


@dataclass(eq=False)
class StrengthControl:
    base: float
    """The user's λ, or the one that `auto` recommends."""
    automatic: bool = False
    recommended: float | None = None
    """What `auto` would take for the curvature as it is."""
    budget: DriftBudget | None = None
    task: Task | None = None
    _network: dict[int, bool] = field(default_factory=dict)
    """After a resume: by the id of each parameter, whether the budget's model had it."""
    _ceiling: float = math.inf
    _limit: StabilityLimit | None = None
    _said: set[str] = field(default_factory=set)

    @property
    def value(self) -> float:
        return min(self.base * (self.budget.factor if self.budget else 1), self._ceiling)

    def set(self, value: float) -> None:
        """A budget steers on from here."""
        self.base, self.automatic, self._ceiling = value, False, math.inf
        self.budget = self.budget and replace(self.budget, factor=1.0, integral=0.0)

    def for_new_task(self, scale: float | None, tasks: int) -> tuple[StrengthControl, float]:
        """The control after a consolidation, and what the new task's curvature is multiplied by.

        `scale` is the factor by which that curvature falls short. Under `auto` the first task sets
        λ, and each later one is weighted to get its own, so that no task weakens an earlier one.
        """
        base, weight, recommended = self.base, 1.0, self.recommended if tasks else None
        if scale is not None:
            wanted = automatic.MARGIN * scale
            if self.automatic:
                base, weight = (base, wanted / base) if tasks else (wanted, 1.0)
            recommended = max(recommended or 0.0, wanted / weight)
        return StrengthControl(base, self.automatic, recommended, _said=self._said), weight

    def for_curvature(self, recommended: float | None) -> StrengthControl:
        """The control for a curvature from elsewhere, for which `auto` would take this λ."""
        base = recommended if self.automatic and recommended else self.base
        return StrengthControl(base, self.automatic, recommended, _said=self._said)

    def before_step(self, optimizer: torch.optim.Optimizer, state: Protection) -> None:
        """Under SGD, keeps a λ that the library sets stable, and warns of any other that is not."""
        self._ceiling = math.inf
        if not isinstance(optimizer, torch.optim.SGD) or not self.base:
            return
        if self._limit is None or self._limit.state is not state:
            self._limit = StabilityLimit(state)
        wanted, limit = self.value, self._limit.strength(optimizer)
        rate = max(float(group["lr"]) for group in optimizer.param_groups)
        if self.automatic or self.budget:
            self._ceiling = _STABLE_SHARE * limit
            if self._ceiling < wanted / 10:
                self._say_once(
                    "capped",
                    f"SGD at a rate of {rate:g} is stable only up to strength={limit:.3g}, so "
                    f"{self._ceiling:.3g} is used in place of {wanted:.3g}, and protects less. "
                    "Lower the rate, or use Adam",
                )
        elif wanted > limit:
            self._say_once(
                "unstable",
                f"SGD will diverge: at a rate of {rate:g} the penalty is stable only up to "
                f"strength={limit:.3g}, and it is {wanted:.3g}. Lower either, or use Adam",
            )

    def after_step(self, state: Protection, models: Iterable[nn.Module]) -> None:
        if self.budget is None:
            return
        self.budget = budget = replace(self.budget, steps=self.budget.steps + 1)
        if budget.is_due and (task := self._find_task(budget, state, models)) is not None:
            self.budget = budget.steered(budget.measure(task, state.params))

    def drift(self) -> float | None:
        return None if self.budget is None else self.budget.drift

    def encode(self, members: Sequence[Tensor]) -> dict[str, Any]:
        budget, network = self.budget and self.budget.encode(), None
        if self.task is not None:
            own = set(map(id, self.task.model.parameters()))
            network = [id(p) in own for p in members]
        elif self._network:
            network = [self._network.get(id(p), False) for p in members]
        own_choice = {"automatic": self.automatic, "recommended": self.recommended}
        return {
            "strength": self.base,
            **own_choice,
            "budget": budget,
            "network": budget and network,
        }

    @classmethod
    def decode(cls, stored: Mapping[str, Any], members: Sequence[Tensor]) -> StrengthControl:
        check_choice("automatic", stored["automatic"], (False, True))
        recommended, budget = stored["recommended"], stored["budget"]
        return cls(
            check_non_negative("strength", stored["strength"]),
            stored["automatic"],
            None if recommended is None else check_non_negative("recommended", recommended),
            None if budget is None else DriftBudget.decode(budget),
            _network=dict(zip(map(id, members), stored["network"] or (), strict=False)),
        )

    def _find_task(
        self, budget: DriftBudget, state: Protection, models: Iterable[nn.Module]
    ) -> Task | None:
        """After a resume: the module of the same class, and with the same parameters, as the one
        that was consolidated. Another task's network around the same trunk will not do."""

        def fits(module: nn.Module) -> bool:
            if type(module).__name__ != budget.model_class or not count_held(module, state.params):
                return False
            own = set(map(id, module.parameters()))
            return all((key in own) == wanted for key, wanted in self._network.items())

        if self.task is None and "no task" not in self._said:
            found = None
            if not budget.needs_loss_fn:
                found = next(filter(fits, (m for model in models for m in model.modules())), None)
                found = found or next(filter(fits, last_resort.modules_holding(state.params)), None)
            if found is not None:
                self.task = Task(found, None)
            else:
                self._say_once(
                    "no task",
                    "max_drift cannot be measured, because a checkpoint holds neither the model "
                    f"nor its loss_fn; the strength stays at {self.value:.3g}. To pass them again, "
                    "call consolidate(model, [batch], loss_fn, max_drift=...) before "
                    "load_state_dict",
                )
        return self.task

    def _say_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warnings.warn(message, stacklevel=6)
