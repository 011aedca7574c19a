"""Fine-tuning: nothing is done against forgetting."""

from .base import ADAM_RATES, Method


class FineTuning(Method):
    name = "finetune"
    short_grid = ADAM_RATES
