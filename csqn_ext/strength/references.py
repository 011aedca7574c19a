"""A model's predictions on a batch, kept small, and the KL divergence from them."""

from __future__ import annotations

import torch
from torch import Tensor

from ..estimation.fisher.distributions import Bernoulli, Categorical, Predictions, class_rows

MAX_ROWS = 2048
TOP_CLASSES = 32
"""Of a large vocabulary: the likeliest so many, and as many drawn from the others."""

Reference = dict[str, Tensor]
"""Per kept row: `rows`, its index; `values`; and `masses`, what each value counts for."""


@torch.no_grad()
def remember(found: Predictions, noise: torch.Generator) -> Reference:
    rows = found.counted_rows()
    rows = rows[:: 1 + (len(rows) - 1) // MAX_ROWS]
    shares = found.weights[rows].float() / found.weights[rows].sum()
    values = _values(found, rows)
    if not isinstance(found, Categorical):
        return {"rows": rows, "values": values, "masses": shares}
    masses = values.exp()
    classes = torch.arange(values.shape[1], device=values.device).expand_as(values)
    if values.shape[1] > 2 * TOP_CLASSES:
        top, likeliest = masses.topk(TOP_CLASSES)
        others = masses.scatter_(1, likeliest, 0)
        odds = (others + torch.finfo(others.dtype).tiny).to(noise.device)
        drawn = torch.multinomial(odds, TOP_CLASSES, True, generator=noise).to(likeliest.device)
        classes = torch.cat([likeliest, drawn], 1)
        masses = torch.cat([top, others.sum(1, keepdim=True).div_(TOP_CLASSES).expand_as(top)], 1)
    kept = {"classes": classes.int(), "values": values.gather(1, classes)}
    return {"rows": rows, **kept, "masses": masses * shares}


@torch.no_grad()
def divergence(reference: Reference, found: Predictions) -> Tensor:
    """The mean KL per prediction, in nats. A squared error counts as a Gaussian of variance 1."""
    reference = {key: tensor.to(found.output.device) for key, tensor in reference.items()}
    old, new = reference["values"], _values(found, reference["rows"])
    if isinstance(found, Categorical):
        each = old - new.gather(1, reference["classes"].long())
    elif isinstance(found, Bernoulli):
        softplus = torch.nn.functional.softplus
        each = softplus(new) - softplus(old) - old.sigmoid() * (new - old)
    else:
        each = (new - old).square() / 2
    return (reference["masses"] * each.masked_fill(reference["masses"] == 0, 0)).sum()


def _values(found: Predictions, rows: Tensor) -> Tensor:
    """Log-probabilities, logits or means."""
    if isinstance(found, Categorical):
        return class_rows(found.output, found.dim)[rows].float().log_softmax(1)
    if isinstance(found, Bernoulli):
        return found.logits()[rows].float()
    return found.output.reshape(found.shape)[rows].float()
