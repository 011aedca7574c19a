"""The inner optimizer's part of a checkpoint."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .. import parameters

_FILLED_IN_ON_LOADING = {
    *("foreach", "fused", "maximize", "capturable", "differentiable"),
    *("amsgrad", "nesterov", "centered", "momentum", "decoupled_weight_decay"),
}
"""The options that torch's optimizers add to an older checkpoint themselves."""


def check(state_dict: Mapping[str, Any], optimizer: torch.optim.Optimizer) -> None:
    """Checks the inner optimizer's part, which torch would load without looking at its shapes."""
    saved = [len(group.get("params", ())) for group in state_dict["param_groups"]]
    own = [len(group["params"]) for group in optimizer.param_groups]
    if saved != own:
        raise ValueError(
            f"the checkpoint's parameter groups hold {saved} tensors, and this optimizer's {own}"
        )
    keys = [key for group in state_dict["param_groups"] for key in group["params"]]
    for i, (key, p) in enumerate(zip(keys, parameters.of_optimizer(optimizer), strict=True)):
        state = state_dict["state"].get(key) or {}
        for name in ("exp_avg", "exp_avg_sq", "max_exp_avg_sq", "momentum_buffer"):
            value = state.get(name)
            if isinstance(value, Tensor) and value.shape != p.shape and _is_torch(optimizer):
                raise ValueError(
                    f"the checkpoint's {name} of parameter {i} has shape {tuple(value.shape)}, "
                    f"and the parameter has {tuple(p.shape)}"
                )
        if state and isinstance(optimizer, (torch.optim.Adam, torch.optim.AdamW)):
            for name in {"step", "exp_avg", "exp_avg_sq"} - state.keys():
                raise ValueError(f"the checkpoint is not Adam's: parameter {i} lacks {name!r}")
    if type(optimizer) is torch.optim.SGD and "dampening" not in state_dict["param_groups"][0]:
        raise ValueError("the checkpoint is not SGD's: its parameter groups lack 'dampening'")
    if "betas" in optimizer.defaults and "betas" not in state_dict["param_groups"][0]:
        name = type(optimizer).__name__
        raise ValueError(f"the checkpoint is not {name}'s: its parameter groups lack 'betas'")
    if _is_torch(optimizer):
        options = inspect.signature(type(optimizer)).parameters
        needed = (optimizer.defaults.keys() & options.keys()) - _FILLED_IN_ON_LOADING
        for name in sorted(needed - state_dict["param_groups"][0].keys()):
            kind = type(optimizer).__name__
            raise ValueError(f"the checkpoint is not {kind}'s: its parameter groups lack {name!r}")


def _is_torch(optimizer: torch.optim.Optimizer) -> bool:
    """Other libraries use the same names for packed or factored state."""
    return type(optimizer).__module__.startswith("torch.optim")
