"""The stored form of a `CSQNOptimizer`. docs/formats.md describes it.

Loading copies every tensor into memory that is sized here, after checking its shape, so no
checkpoint can steer the native code out of bounds.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from . import curvature as curvatures
from . import parameters
from .blocks import TILE, Block, allocate, fit, spans, tile_count
from .curvature import Curvature
from .diagnostics import check_choice, check_count, check_non_negative, check_tensor
from .protection import Protection
from .settings import STORAGE, Settings

VERSION = 1
KEY = "csqn"
_FUNCTION = "function"
_DTYPES = {str(dtype): dtype for dtype in STORAGE}


def encode(protection: Protection, settings: Settings, strength: float) -> dict[str, Any]:
    index = {id(p): i for i, p in reversed([*enumerate(protection.members)])}
    curvature = protection.curvature

    def reference(p: Tensor) -> int | Tensor:
        return index[id(p)] if id(p) in index else p.detach()

    options = {field.name: getattr(settings, field.name) for field in fields(settings)}
    options["reduction"] = _FUNCTION if callable(settings.reduction) else settings.reduction
    options["storage"] = settings.storage and str(settings.storage)
    selection = protection.selection
    body = {
        "strength": strength,
        "settings": options,
        "shapes": [list(p.shape) for p in protection.members],
        "protect": None if selection is None else [reference(p) for p in selection],
        "protected": [reference(p) for p in protection.params],
        "tasks": curvature.tasks,
        "anchor": curvature.anchor,
        "diagonal": curvature.diagonal,
        "blocks": [_encode_block(block, curvature.size) for block in curvature.blocks],
    }
    # torch.distributed.checkpoint loads a tuple whole, whatever the receiving optimizer holds.
    return {"version": VERSION, "body": (body,)}


def load(
    state_dict: Any, optimizer: torch.optim.Optimizer, settings: Settings
) -> tuple[Protection, Settings, float] | None:
    """Checks everything, then loads the inner optimizer. Returns our part, if there is one."""
    if not isinstance(state_dict, Mapping):
        raise TypeError(f"state_dict must be a dict; got {type(state_dict).__name__}")
    for key in ("state", "param_groups"):
        if key not in state_dict:
            raise ValueError(
                f"the checkpoint is truncated, or not an optimizer's: it lacks {key!r}"
            )
    groups = [dict(group) for group in state_dict["param_groups"]]
    ours = None
    if groups and KEY in groups[0]:
        ours = _decode(groups[0].pop(KEY), parameters.of_optimizer(optimizer), settings)
    inner = {**state_dict, "param_groups": groups}
    _check_inner(inner, optimizer)
    before = optimizer.state, optimizer.param_groups
    try:
        optimizer.load_state_dict(inner)
    except BaseException:
        optimizer.state, optimizer.param_groups = before
        raise
    return ours


def _decode(
    stored: Any, members: Sequence[Tensor], current: Settings
) -> tuple[Protection, Settings, float]:
    """Checks all of a stored state and rebuilds it, for an optimizer with these parameters."""
    version = stored.get("version") if isinstance(stored, Mapping) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"the checkpoint is damaged: its format version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"the checkpoint has format version {version}, and this csqn-ext reads up to "
            f"version {VERSION}; upgrade csqn-ext"
        )
    try:
        (body,) = stored["body"]
        _check_shapes(body["shapes"], members)
        strength = check_non_negative("strength", body["strength"])
        return _decode_protection(body, members), _decode_settings(body, current), strength
    except KeyError as error:
        raise ValueError(f"the checkpoint is truncated or damaged: it lacks {error}") from error
    except (ValueError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"the checkpoint cannot be loaded: {error}") from error


def _check_inner(state_dict: Mapping[str, Any], optimizer: torch.optim.Optimizer) -> None:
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


def _is_torch(optimizer: torch.optim.Optimizer) -> bool:
    """Other libraries use the same names for packed or factored state."""
    return type(optimizer).__module__.startswith("torch.optim")


def _check_shapes(shapes: Sequence[Sequence[int]], members: Sequence[Tensor]) -> None:
    if len(shapes) != len(members):
        raise ValueError(f"it has {len(shapes)} parameters, and this optimizer has {len(members)}")
    for i, (shape, p) in enumerate(zip(shapes, members, strict=True)):
        if tuple(shape) != tuple(p.shape):
            raise ValueError(
                f"it is of another model: parameter {i} has shape {tuple(shape)} there, "
                f"and {tuple(p.shape)} here"
            )


def _decode_settings(body: Mapping[str, Any], current: Settings) -> Settings:
    options = {field.name: body["settings"][field.name] for field in fields(Settings)}
    if options["reduction"] == _FUNCTION:
        if not callable(current.reduction):
            raise ValueError("it was made with a function as reduction=; pass that function again")
        options["reduction"] = current.reduction
    options["storage"] = _DTYPES.get(options["storage"], options["storage"])
    return Settings(**options)


def _decode_protection(body: Mapping[str, Any], members: Sequence[Tensor]) -> Protection:
    def resolve(name: str) -> tuple[Tensor, ...]:
        found = tuple(
            item.to(members[0].device, copy=True)
            if isinstance(item, Tensor)
            else members[check_count(f"an index in {name!r}", item, 0)]
            for item in body[name]
        )
        if len(parameters.unique(found)) != len(found):
            raise ValueError(f"{name!r} lists a parameter twice")
        return found

    params = resolve("protected")
    selection = None if body["protect"] is None else resolve("protect")
    tasks = check_count("tasks", body["tasks"], 1 if params else 0)
    size = sum(p.numel() for p in params)
    anchor = check_tensor("anchor", body["anchor"], (size,))
    diagonal = check_tensor("diagonal", body["diagonal"], (size,))
    if not size:
        if tasks or body["blocks"]:
            raise ValueError("it has tasks, but no protected parameters")
        return Protection(curvatures.empty(), (), selection, tuple(members))
    check_choice("the anchor's dtype", anchor.dtype, (torch.float32, torch.float64))
    check_choice("the diagonal's dtype", diagonal.dtype, (anchor.dtype,))
    if (diagonal < 0).any():
        raise ValueError("its diagonal has negative entries")
    device = params[0].device
    curvature = Curvature(
        tuple(p.shape for p in params),
        anchor.to(device, copy=True).contiguous(),
        diagonal.to(device, copy=True).contiguous(),
        tuple(_decode_block(block, size, device) for block in body["blocks"]),
        tasks,
    )
    return Protection(curvature, params, selection, tuple(members))


def _encode_block(block: Block, size: int) -> dict[str, Any]:
    width = min(size, len(block.values) * TILE)
    unscaled = Block(block.values, None, block.sign, block.tasks)
    return {
        "values": unscaled.dense(width, block.values.dtype),
        "scales": None if block.scales is None else block.scales.T.contiguous(),
        "group": TILE,
        "width": width,
        "rank": block.rank,
        "sign": block.sign,
        "tasks": block.tasks,
    }


def _decode_block(stored: Mapping[str, Any], size: int, device: torch.device) -> Block:
    rank, width = check_count("rank", stored["rank"], 0), check_count("width", stored["width"], 1)
    if width > size:
        raise ValueError(f"a block of Z spans {width} parameters, and only {size} are protected")
    rows = check_tensor("a block of Z", stored["values"], (rank, width))
    check_choice("the dtype of Z", rows.dtype, STORAGE)
    if stored["sign"] not in (1, -1):
        raise ValueError(f"a block of Z has sign {stored['sign']!r}")
    sign, tasks = int(stored["sign"]), check_count("a block's tasks", stored["tasks"], 1)
    tiles = tile_count(width)
    values = allocate((tiles, rank, TILE), rows.dtype, device)
    for start, stop in spans(tiles * TILE, rank, device):
        piece = fit(rows[:, start:stop], stop - start).unflatten(1, (-1, TILE))
        values[start // TILE : stop // TILE] = piece.transpose(0, 1)
    if rows.dtype != torch.int8:
        return Block(values, None, sign, tasks)
    if stored["group"] != TILE:
        raise ValueError(f"int8 scales must each cover {TILE} values; got {stored['group']!r}")
    scales = check_tensor("the int8 scales", stored["scales"], (rank, tiles))
    return Block(values, scales.T.to(device, torch.float32, copy=True).contiguous(), sign, tasks)
