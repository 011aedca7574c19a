"""Fine-tuning: nothing is done against forgetting."""

from .base import Method


class FineTuning(Method):
    name = "finetune"
