"""Continual learning with sampled quasi-Newton curvature, as a PyTorch optimizer."""

from ._version import __version__
from .consolidation import ConsolidationReport
from .diagnostics import SlowPathWarning
from .estimation.hessian import hvp
from .model_merging import merge
from .optimizer import CSQNOptimizer
from .tuning import TuningReport, tune_strength

__all__ = [
    "CSQNOptimizer",
    "ConsolidationReport",
    "SlowPathWarning",
    "TuningReport",
    "__version__",
    "hvp",
    "merge",
    "tune_strength",
]
