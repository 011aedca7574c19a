"""Every private name of torch that this package uses. They are tested on torch 2.6 and 2.14."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

NO_TORCH_FUNCTION: Any = torch._C._disabled_torch_function_impl
Criterion = nn.modules.loss._Loss
COMPILED_CHILD = "_orig_mod"
WRAPPED_CHILDREN = (COMPILED_CHILD, "_checkpoint_wrapped_module")
COMPILER = "torch._dynamo"


def add_to_each(tensors: Sequence[Tensor], value: float) -> None:
    torch._foreach_add_(list(tensors), value)


def add_pairwise(tensors: Sequence[Tensor], others: Sequence[Tensor], alpha: float) -> None:
    """Each device's are added apart, since a mixed list would go one tensor at a time."""
    devices = [tensor.device for tensor in tensors]
    for device in dict.fromkeys(devices):
        here = [own == device for own in devices]
        pairs = (list(itertools.compress(side, here)) for side in (tensors, others))
        torch._foreach_add_(next(pairs), next(pairs), alpha=alpha)


# Modules


def put_buffer(module: nn.Module, name: str, buffer: Tensor) -> None:
    """Sets a buffer without the hooks that assigning it would run."""
    module._buffers[name] = buffer


# Optimizers


def has_step_hooks(optimizer: Optimizer) -> bool:
    return bool(optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks)


def is_schedulers_wrapper(step: object) -> bool:
    return getattr(step, "_wrapped_by_lr_sched", False)


def mark_as_stepped(optimizer: Optimizer) -> None:
    """Sets the flag by which a scheduler knows that its optimizer has stepped."""
    optimizer._opt_called = True  # type: ignore[attr-defined]


def hooks_of(optimizer: Optimizer, event: str) -> Iterable[Callable[..., Any]]:
    """The hooks that were registered for an event such as "load_state_dict_pre"."""
    return getattr(optimizer, f"_optimizer_{event}_hooks").values()


# Autograd nodes


def saved_names(node: Any) -> list[str]:
    """The names of the tensors that a node kept for its backward pass."""
    prefix = "_raw_saved_"
    return [name.removeprefix(prefix) for name in dir(node) if name.startswith(prefix)]


def saved_settings(node: Any) -> list[Any]:
    """All else that it kept, such as sizes and dimensions."""
    names = {name.removeprefix("_saved_") for name in dir(node) if name.startswith("_saved_")}
    return [saved_value(node, name) for name in sorted(names.difference(saved_names(node)))]


def saved_value(node: Any, name: str) -> Any:
    return getattr(node, f"_saved_{name}")


def saved_slot(node: Any, name: str) -> Any:
    """The holder of a saved tensor, which takes hooks; None if the node has no such tensor."""
    return getattr(node, f"_raw_saved_{name}", None)


def output_shapes(node: Any) -> list[torch.Size]:
    """The shapes of the results of the operator that made this node."""
    return [torch.Size(metadata.shape) for metadata in node._input_metadata]


# FSDP2


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor; importing that class would slow every start."""
    return hasattr(tensor, "_local_tensor")


def local(tensor: Tensor) -> Tensor:
    """This process's shard of a DTensor, and any other tensor itself."""
    return getattr(tensor, "_local_tensor", tensor)


def fsdp_units(model: nn.Module) -> list[Any]:
    """The modules that `fully_shard` was called on, outermost first."""
    return [module for module in model.modules() if hasattr(module, "_get_fsdp_state")]


def compute_dtype_of(unit: Any) -> torch.dtype | None:
    return unit._get_fsdp_state()._mp_policy.param_dtype


def finish_setting_up(unit: Any) -> None:
    """Initializes a unit as its first forward pass would. The outermost one must come first."""
    unit._get_fsdp_state()._lazy_init()


def abandon_pass(unit: Any) -> None:
    """Resets a unit after an error in the middle of a forward or backward pass."""
    if unit._get_fsdp_state()._is_root and hasattr(unit, "reset_iter_state"):
        unit.reset_iter_state()
