"""How far a model's predictions on some batches have moved since they were recorded."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .autograd.distributions import Bernoulli, Categorical, Predictions
from .autograd.likelihood import Forward
from .checks import check_choice
from .distributed.team import Team
from .replay import references
from .replay.kept import paired, run
from .replay.references import Reference
from .task.data import nests
from .task.data.batches import Batches
from .task.data.counting import batch_size
from .task.losses import default_loss
from .task.modes import outside_inference_mode
from .task.objective import DEFAULT_BUDGET, LossFn, Objective
from .task.outputs import LastOutputs, OutputsFn, OutputsLoss
from .task.parallel import objective_class
from .task.recomputation import checkpoints_in_eval_mode

_KINDS = ("loss", "outputs", "last outputs")

Observer = Callable[[int, Forward], None]


@dataclass(frozen=True)
class DriftReport:
    """How far a model's predictions are from those of an earlier model. It prints as one clause."""

    drift: float
    """The mean KL from the earlier predictions, in nats and untempered. But see `relative`."""
    changed: float | None
    """The share of predictions whose likeliest class differs; None if none has classes."""
    samples: int
    """The samples on which that was measured."""
    predictions: int
    """The predictions in those samples, such as their labelled tokens."""
    relative: bool = False
    """Whether `drift` is no KL, but the outputs' squared move over their variance."""

    def __str__(self) -> str:
        if self.relative:
            return f"the outputs have moved by {self.drift:.1%} of their variance"
        drift = f"the drift is {self.drift:.3g} nats"
        if self.changed is None:
            return drift
        return f"{self.changed:.1%} of {self.predictions:,} predictions have changed, and {drift}"


@dataclass(frozen=True, eq=False)
class Predictor:
    """A model, and the way to get its predictions on a batch.

    Attributes:
        model: It is run in eval mode, and left as it was.
        params: Some parameters that the predictions depend on. Likelihoods are read from the graph.
        loss_fn: The loss whose likelihoods are the predictions, or None for the default one.
        outputs: In place of `loss_fn`, what gives the outputs themselves.
        team: The processes that hold the model. All of them run the same batches.
    """

    model: nn.Module
    params: Sequence[Tensor]
    loss_fn: LossFn | None
    outputs: OutputsFn | None
    team: Team

    @contextlib.contextmanager
    def running(self, kind: str) -> Iterator[Objective]:
        """Yields the objective for a `Baseline.kind`. An error is raised on all processes."""
        team = self.team
        with team.together(), outside_inference_mode():
            loss_fn = self._loss(kind)
            objective = objective_class(team)(
                self.model, self.params, loss_fn, DEFAULT_BUDGET, team
            )
            with objective.evaluating(second_order=False), checkpoints_in_eval_mode(self.model):
                yield objective

    def _loss(self, kind: str) -> LossFn | None:
        if (kind == "outputs") != (self.outputs is not None):
            raise ValueError("outputs= was given for only one of the two models")
        if self.outputs is not None:
            return OutputsLoss(self.outputs)
        if kind == "loss":
            return self.loss_fn
        # As a plain function, these outputs are measured by their variance, and not by the loss.
        return OutputsLoss(functools.partial(LastOutputs(self.loss_fn or default_loss)))


@dataclass(frozen=True, eq=False)
class Baseline:
    """Batches, with a model's predictions on them at one time.

    Attributes:
        batches: They are on the CPU. Each runs with its index as the seed, for losses with noise.
        references: Per batch, one for each term of the loss.
        kind: Whether those are the likelihoods of a "loss", the user's "outputs", or the
            "last outputs" of a loss that has no known likelihood.
    """

    batches: list[Any]
    references: list[list[Reference]]
    kind: str

    @classmethod
    def record(
        cls, predictor: Predictor, batches: Sequence[Any], observer: Observer | None = None
    ) -> Baseline:
        """Records the present predictions, with a forward pass per batch or two for outputs.

        An `observer` is shown each of those passes, with its batch's index and its graph.
        """
        copies = [nests.stored_copy(batch) for batch in batches]
        kind = "loss" if predictor.outputs is None else "outputs"
        recorded = _record(predictor, copies, kind, observer)
        if not any(recorded):
            kind = "last outputs"
            recorded = _record(predictor, copies, kind, observer)
        return cls(copies, recorded, kind)

    def measure(self, predictor: Predictor) -> DriftReport:
        """Compares the present predictions with the recorded ones, with a forward pass per batch.

        Raises:
            ValueError: If the present ones are not finite.
        """
        sums = DriftSums(relative=self.kind != "loss")
        with predictor.running(self.kind) as objective:
            for seed, (batch, terms) in enumerate(zip(self.batches, self.references, strict=True)):
                if terms:
                    sums.add(paired(terms, run(objective, batch, seed)), batch_size(batch))
            return predictor.team.from_first(sums.report)

    def encode(self) -> dict[str, Any]:
        """Returns the fields by name."""
        return dict(vars(self))

    @classmethod
    def decode(cls, stored: Mapping[str, Any]) -> Baseline:
        """Checks what `encode` returned, and rebuilds the baseline from it."""
        baseline = cls(**stored)
        check_choice("the kind of the held-out predictions", baseline.kind, _KINDS)
        if len(baseline.batches) != len(baseline.references):
            raise ValueError("the held-out samples and their predictions do not match")
        for terms in baseline.references:
            for reference in terms:
                references.check(reference)
        return baseline


def _record(
    predictor: Predictor, batches: list[Any], kind: str, observer: Observer | None
) -> list[list[Reference]]:
    """Returns the first process's references for each batch."""
    noise = torch.Generator().manual_seed(0)
    with predictor.running(kind) as objective:
        if isinstance(objective.loss_fn, OutputsLoss):
            with Batches(batches, None, False, predictor.team) as data:
                objective.loss_fn.fit(objective, data)
        recorded = []
        for seed, batch in enumerate(batches):
            forward = run(objective, batch, seed)
            recorded.append(_remember(forward.terms, noise, kind))
            if observer is not None:
                observer(seed, forward)
            del forward  # and its graph, before the model runs again
        return predictor.team.from_first(lambda: recorded)


def _remember(terms: Sequence[Predictions], noise: torch.Generator, kind: str) -> list[Reference]:
    """Returns a reference, on the CPU, for each term that counts."""
    kept = []
    for place, term in enumerate(terms):
        if len(term.counted_on_host()):
            kept.append(references.remember(place, term, noise, absolute=kind != "loss"))
    return nests.stored_copy(kept)


@dataclass
class DriftSums:
    """What the batches so far add up to."""

    relative: bool
    samples: int = 0
    predictions: int = 0
    drift: float = 0.0
    """The sum over the predictions, or over the samples if it is `relative`."""
    with_classes: int = 0
    changed: float = 0.0

    @torch.no_grad()
    def add(self, pairs: Sequence[tuple[Reference, Predictions]], samples: int) -> None:
        """Counts a batch of so many samples, by each of its terms and that term's reference."""
        self.samples += samples
        for reference, term in pairs:
            drift = references.divergence(reference, term).item()
            self.add_term(drift, _share_changed(reference, term), term, samples)

    def add_term(
        self, drift: float, changed: float | None, term: Predictions, samples: int
    ) -> None:
        """Counts a term's mean drift, and the share of its predictions that have changed."""
        predictions = len(term.counted_on_host())
        self.predictions += predictions
        self.drift += drift * (samples if self.relative else predictions)
        if changed is not None:
            self.with_classes += predictions
            self.changed += predictions * changed

    def report(self) -> DriftReport:
        """Returns the means."""
        if self.predictions == 0:
            raise ValueError("the data holds no predictions: all of its targets are ignored")
        drift = self.drift / (self.samples if self.relative else self.predictions)
        if math.isnan(drift):
            raise ValueError("the model's predictions are NaN")
        changed = self.changed / self.with_classes if self.with_classes else None
        return DriftReport(max(drift, 0.0), changed, self.samples, self.predictions, self.relative)


def _share_changed(reference: Reference, term: Predictions) -> float | None:
    """Returns the share of a term's predictions whose likeliest class no longer is that."""
    old = reference["values"]
    if isinstance(term, Bernoulli):
        new = term.values_at(reference["rows"])[:, : old.shape[1]]
        flipped = (new > 0) != (old > 0)
        return flipped[reference["masses"].expand_as(old) > 0].float().mean().item()
    if not isinstance(term, Categorical):
        return None
    new = term.values_at(reference["rows"])
    likeliest = reference["classes"].long().gather(1, old.argmax(1, keepdim=True))
    overtaken = new.gather(1, likeliest) < new.amax(1, keepdim=True)  # a tie is no change
    return overtaken.float().mean().item()
