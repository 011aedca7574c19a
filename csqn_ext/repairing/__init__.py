"""`repair`: undoes what a fine-tune broke, by a closed formula and a few steps.

changes.py, adapters.py    which tensors have moved, and from where
samples.py                 the data, with a part held out
inputs.py, layers.py       each layer's inputs, and its place in the parameters
formula.py, solving.py     the formula, and the rule for each kind of tensor
versions.py                the fine-tuned and the repaired values, in files
judge.py, choosing.py      the choice of the weight on held-out samples
steps.py, updates.py       the gradient steps that follow
"""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from errno import EDQUOT, ENOSPC
from typing import Any

from torch import nn

from ..checks import check_non_negative
from ..comparing.reading import Reader, checked_base
from ..task.losses import LossFn
from ..task.modes import outside_inference_mode
from ..task.outputs import OutputsFn
from ..task.randomness import RandomState
from ..tracking.names import unwrapped
from . import choosing, notes, solving, steps
from .changes import Differences
from .choosing import Prices, Trial
from .judge import Judge
from .report import RepairReport
from .samples import Samples, draw
from .steps import Target
from .versions import Versions

__all__ = ["RepairReport", "repair"]


def repair(
    model: nn.Module,
    base: nn.Module | None,
    new: Iterable[Any],
    old: Iterable[Any],
    loss_fn: LossFn | None = None,
    *,
    outputs: OutputsFn | None = None,
    firmness: float = 1.0,
) -> RepairReport:
    """Changes a fine-tuned model so that it acts as `base` on `old`, and as before on `new`.

    In each layer, the fine-tune's change ΔW becomes ΔW A_new (A_new + w A_old)⁻¹, where each A is
    a mean of x xᵀ over the layer's inputs. The weight w is chosen on a fifth of the samples, which
    are held out. A few gradient steps on the two drifts follow, and stay if the held-out samples
    gain by them. The model is changed in place. After any error or Ctrl-C it is as it was.

    Args:
        model: The fine-tuned model. A LoRA adapter in it stays an adapter of its rank.
        base: The model as it was before. None stands for `model` without its PEFT adapters.
        new: Batches like those of the fine-tune. A few hundred samples will do.
        old: Batches on which the model is to act as the base does.
        loss_fn: From a model and a batch to its mean loss, as for `consolidate`. It only shows
            what the predictions are, so the labels need not be right.
        outputs: A function from a model and a batch to tensors that stand for the predictions, such
            as embeddings. Beside a `loss_fn`, it serves `old` alone.
        firmness: What the drift on `old` is multiplied by, for w and the steps. More brings more
            back, and costs more of the new task. At 0 the model stays as it is.

    Returns:
        The drift on the held-out samples of both kinds, before and after.

    Raises:
        ValueError: If the two models do not belong together, or the data is empty.
        OSError: If the folder for temporary files is full.
    """
    base = checked_base(model, base, loss_fn, outputs)
    if base is not None and unwrapped(base) is unwrapped(model):
        raise ValueError(
            "base is the model itself; pass a copy from before fine-tuning, or None for a model "
            "with adapters"
        )
    firmness = check_non_negative("firmness", firmness)
    differences = Differences.between(model, base)

    with _naming_a_full_disk(), outside_inference_mode(), contextlib.ExitStack() as stack:
        stack.callback(RandomState().restore)
        reader_of_new = Reader.of(model, loss_fn, outputs if loss_fn is None else None)
        of_new = Samples.of(draw("new", new), reader_of_new)
        of_old = Samples.of(draw("old", old), Reader.of(model, loss_fn, outputs))
        judge = Judge(base, of_new, of_old)
        said = notes.before_solving(differences, of_new, of_old)
        if firmness == 0 or not differences.changes:
            return _report(judge.unrepaired, judge.unrepaired, said)

        versions = Versions(differences.changes, choosing.weights_for(firmness), stack)
        with versions.all_or_nothing():
            treatment, of_tuned, of_base = solving.solve(versions, of_new, of_old)
            versions.put_undone()
            prices = Prices.between(judge.drift_on_new(), judge.unrepaired.old, firmness)
            by_formula = _put_the_best_weight(versions, judge, prices)

            targets = Target(of_new, of_tuned, prices.new), Target(of_old, of_base, prices.old)
            steps.take(versions, treatment.shared, *targets)
            by_steps = judge.trial(by_formula.weight)

            chosen = min(judge.unrepaired, by_formula, by_steps, key=prices.of)
            if chosen is judge.unrepaired:
                versions.put_tuned()
            elif chosen is by_formula:
                versions.put_repaired(chosen.weight)
            said += notes.after_solving(treatment, chosen.weight)
            return _report(judge.unrepaired, chosen, said)


def _put_the_best_weight(versions: Versions, judge: Judge, prices: Prices) -> Trial:
    """Leaves the model at the formula's cheapest result."""

    def try_weight(weight: float) -> Trial:
        versions.put_repaired(weight)
        return judge.trial(weight)

    best = choosing.choose(try_weight, versions.weights, prices.before_steps())
    versions.put_repaired(best.weight)
    return best


def _report(before: Trial, after: Trial, said: list[str]) -> RepairReport:
    return RepairReport(before.old, after.old, before.new, after.new, after.weight, tuple(said))


@contextlib.contextmanager
def _naming_a_full_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (ENOSPC, EDQUOT):
            raise
        advice = "has no room for the repair's temporary files; set TMPDIR to a folder that has"
        raise OSError(error.errno, f"{tempfile.gettempdir()} {advice}") from error
