"""Weighted averages of a pretrained model and its fine-tune."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from torch import Tensor


def blend_in_turn(
    parameters: Sequence[Tensor], pretrained: Sequence[Tensor], shares: Sequence[float]
) -> Iterator[float]:
    """Overwrites fine-tuned parameters with one blend after another, and yields each one's share.

    Args:
        parameters: Those of the fine-tuned model that are blended. They end as they began.
        pretrained: Their values before training, on any device.
        shares: For each blend, the fine-tune's weight in the average.
    """
    tuned = [p.detach().clone() for p in parameters]
    for share in shares:
        for p, start, end in zip(parameters, pretrained, tuned, strict=True):
            p.data.copy_(start.detach().to(p).lerp(end, share))
        yield share
    for p, end in zip(parameters, tuned, strict=True):
        p.data.copy_(end)
