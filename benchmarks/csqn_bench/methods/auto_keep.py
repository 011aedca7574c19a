"""`CSQNOptimizer.auto` with `keep=200`: as many samples a task as ER and DER++ keep."""

from __future__ import annotations

from .auto import Auto


class AutoKeeping(Auto):
    name = "auto-keep"
    keep = 200
