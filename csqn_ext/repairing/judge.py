"""Measures a model, as it is now, on the held-out samples of both kinds."""

from __future__ import annotations

from dataclasses import replace

from torch import nn

from ..comparing import exact
from ..comparing.reading import acting_as_base
from ..drift import Baseline, DriftReport
from ..replay.kept import run
from .choosing import Trial
from .samples import Samples


class Judge:
    """Holds the fine-tune's predictions on held-out new samples, and the base's on old ones.

    Attributes:
        unrepaired: The trial of the model as it was given.
    """

    def __init__(self, base: nn.Module | None, new: Samples, old: Samples) -> None:
        self._new = new
        self._old = old
        _check_comparable(base, old)
        self._of_tuned = Baseline.record(new.reader, new.held_out)
        with acting_as_base(old.reader.model, base):
            self._of_base = Baseline.record(old.reader.for_base(base), old.held_out)
        measured = self.trial(0.0)
        self.unrepaired = measured._replace(new=replace(measured.new, drift=0.0))

    def trial(self, weight: float) -> Trial:
        """Measures the model, which has the values of this weight."""
        return Trial(weight, self.drift_on_new(), self._of_base.measure(self._old.reader))

    def drift_on_new(self) -> DriftReport:
        """Measures the model on the new samples alone."""
        return self._of_tuned.measure(self._new.reader)


def _check_comparable(base: nn.Module | None, old: Samples) -> None:
    """Raises a ValueError unless the model and the base predict the same things on old data."""
    batch = old.held_out[0]
    with old.running() as objective:
        of_model = exact.detached(run(objective, batch, seed=0).terms)
    with (
        acting_as_base(old.reader.model, base),
        old.reader.for_base(base).running(old.kind) as objective,
    ):
        of_base = exact.detached(run(objective, batch, seed=0).terms)
    exact.check_comparable(of_base, of_model)
