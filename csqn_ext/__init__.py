"""Continual learning with sampled quasi-Newton curvature, as a PyTorch optimizer."""

from ._version import __version__
from .consolidation import ConsolidationReport
from .diagnostics import SlowPathWarning
from .estimation.hessian import hvp
from .optimizer import CSQNOptimizer

__all__ = ["CSQNOptimizer", "ConsolidationReport", "SlowPathWarning", "__version__", "hvp"]
