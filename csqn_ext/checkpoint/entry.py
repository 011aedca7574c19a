"""Where our entry lies in an optimizer's state dict, under each option of torch's distributed
checkpoints. It is a key of the first parameter group, which most options pass on as it is."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor

from .. import last_resort

KEY = "csqn"


def _call() -> tuple[Any, Any, Any]:
    """Of the `get_state_dict` or `set_state_dict` that is under way, if any: its options, the state
    dict that the user is loading, and what torch has made of that for this optimizer so far."""
    options = None
    for function, known in last_resort.callers():
        if function == "torch.distributed.checkpoint.state_dict._load_optim_state_dict":
            return known["info"], known["state_dict"], known["optim_state_dict"]
        if function == "torch.distributed.checkpoint.state_dict._get_optim_state_dict":
            options = known["info"]
    return options, None, None


def insert(theirs: Mapping[str, Any], encode: Callable[[bool], Any]) -> dict[str, Any]:
    """The inner optimizer's state dict with our entry. `encode(True)` gathers its shards."""
    (options, _, prepared), (first, *others) = _call(), theirs["param_groups"]
    if prepared is not None:
        # To load a full state dict, torch lays it over our own, key by key.
        groups = prepared.get("param_groups") or [{}]
        ours = {KEY: _without_tensors(groups[0][KEY])} if KEY in groups[0] else {}
        return {**theirs, "param_groups": [{**first, **ours}, *others]}
    ours = {KEY: encode(options is not None and options.full_state_dict)}
    if options is not None and options.flatten_optimizer_state_dict:
        # Flattening repeats a group's entries for each of its parameters, so ours goes with one.
        every = [first, *others]
        at = next(i for i, group in enumerate(every) if group["params"])
        head, *tail = (group := every[at])["params"]
        every[at : at + 1] = {**group, "params": [head], **ours}, {**group, "params": tail}
        return {**theirs, "param_groups": every}
    return {**theirs, "param_groups": [{**first, **ours}, *others]}


def extract(groups: Sequence[dict[str, Any]]) -> list[Any]:
    """Takes our entry out of these groups, or finds it where torch has left it. A list of it, or
    an empty one."""
    found = [groups[0].pop(KEY)] if groups and KEY in groups[0] else []
    options, given, _ = _call()
    if given is None:
        return found
    names = [name for group in groups for name in group["params"]]
    if "param_groups" not in given:
        keys = (f"param_groups.{name}.{KEY}" for name in names)
        found = [given[key] for key in keys if key in given][:1]
    elif options.full_state_dict:
        own = (g for g in given["param_groups"] if set(g["params"]) & set(names))
        found = [group[KEY] for group in own if KEY in group][:1]
    if options.broadcast_from_rank0:
        dist.broadcast_object_list(sent := [found], src=0)
        (found,) = sent
    return found


def _without_tensors(item: Any) -> Any:
    if isinstance(item, Mapping):
        return {key: _without_tensors(value) for key, value in item.items()}
    if isinstance(item, (list, tuple)):
        return [_without_tensors(value) for value in item]
    return None if isinstance(item, Tensor) else item
