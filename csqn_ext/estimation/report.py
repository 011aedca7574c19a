"""What a consolidation tells the user."""

from __future__ import annotations

from dataclasses import dataclass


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
