"""Fills in a run's configuration from its preset, its method and the paper."""

from __future__ import annotations

from typing import Any

from . import methods, paper
from .config import PRESETS, Config
from .errors import BenchError

# Not tuned for any scenario: the middle of the grid for the exact Fisher's scale.
EXACT_FISHER_STRENGTH = 30.0


def configure(scenario: str, method: str, preset: str = "paper", **given: Any) -> Config:
    """The preset, with the paper's hyper-parameters for the method, under what was `given`."""
    given = {name: value for name, value in given.items() if value is not None}
    defaults = methods.find(method).defaults
    for name in ("strength", "beta", "rank", "reduction", "storage", "base", "margin"):
        if name in given and name not in defaults:
            raise BenchError(f"--{name} does not apply to the method {method}")
    if "angle" in given and scenario != "rotated-mnist":
        raise BenchError(f"--angle does not apply to {scenario}")
    if "trunk" in given:
        if not scenario.startswith("split-"):
            raise BenchError(f"--trunk does not apply to {scenario}, which has no ResNet")
        given["trunk"] = given["trunk"].removeprefix("timm/")
    values = {**PRESETS[scenario][preset], **defaults, **given}
    if "epochs" in given and "first_epochs" not in given:
        values.pop("first_epochs", None)
    if (values.get("base") is not None or method == "csqn-n") and "strength" not in given:
        values["strength"] = EXACT_FISHER_STRENGTH
    draft = Config(scenario, method, **values)
    label = draft.label.removesuffix(f" {draft.storage}")
    values.update(paper.chosen(scenario, label, draft.batch_size), **given)
    return Config(scenario, method, preset, **values)
