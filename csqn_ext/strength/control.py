"""The λ in force, and who decides it: the user, `auto`, or a drift budget."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ..checks import check_choice, check_non_negative
from ..tracking import owners
from ..tracking.protection import Protection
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

    def for_new_task(
        self, recommended: float | None, budget: DriftBudget | None, task: Task | None
    ) -> StrengthControl:
        recommended = recommended or self.recommended
        base = recommended if self.automatic and recommended else self.base
        task = task if budget else None
        return StrengthControl(base, self.automatic, recommended, budget, task, _said=self._said)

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

    def after_step(self, state: Protection) -> None:
        if self.budget is None:
            return
        self.budget = budget = replace(self.budget, steps=self.budget.steps + 1)
        if budget.is_due and (task := self._find_task(budget, state)) is not None:
            self.budget = budget.steered(budget.measure(task, state.params))

    def drift(self) -> float | None:
        return None if self.budget is None else self.budget.drift

    def encode(self) -> dict[str, Any]:
        budget = self.budget and self.budget.encode()
        own = {"automatic": self.automatic, "recommended": self.recommended, "budget": budget}
        return {"strength": self.base, **own}

    @classmethod
    def decode(cls, stored: Mapping[str, Any]) -> StrengthControl:
        check_choice("automatic", stored["automatic"], (False, True))
        recommended, budget = stored["recommended"], stored["budget"]
        return cls(
            check_non_negative("strength", stored["strength"]),
            stored["automatic"],
            None if recommended is None else check_non_negative("recommended", recommended),
            None if budget is None else DriftBudget.decode(budget),
        )

    def _find_task(self, budget: DriftBudget, state: Protection) -> Task | None:
        """After a resume, the model is the one of that class which holds the parameters."""
        if self.task is None and "no task" not in self._said:
            holders = [] if budget.needs_loss_fn else owners.modules_holding(state.params)
            if found := [m for m in holders if type(m).__name__ == budget.model_class]:
                self.task = Task(found[0], None)
            else:
                self._say_once(
                    "no task",
                    "max_drift cannot be measured, because a checkpoint holds "
                    "neither the model nor "
                    f"its loss_fn; the strength stays at {self.value:.3g}. To "
                    f"pass them again, call "
                    "consolidate(model, [batch], loss_fn, max_drift=...) before load_state_dict",
                )
        return self.task

    def _say_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warnings.warn(message, stacklevel=6)
