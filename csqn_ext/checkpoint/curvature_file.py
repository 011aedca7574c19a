"""The curvature alone, by parameter name, as a safetensors file. docs/formats.md describes it."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from .. import parameters
from ..checks import check_choice, check_count, check_non_negative, check_tensor
from ..curvature.adapters import AdaptedWeight, Adapters
from ..curvature.anchor import Anchor
from ..curvature.diagonal import Diagonal
from ..curvature.eigenbasis import Eigenbasis
from ..curvature.kronecker import Kronecker
from ..curvature.low_rank import LowRank
from ..curvature.term import Layout
from ..curvature.tiles import TiledRows, decode_labels
from ..curvature.total import Curvature
from ..distributed.groups import team_of
from ..settings import DTYPES
from ..tracking import handover, lora
from ..tracking.names import Names
from ..tracking.protection import Protection
from . import fingerprint

VERSION = 1
_KEY = "csqn_curvature"

_Tensors = dict[str, Tensor]
"""Under keys of the form "<parameter name>/<part>"."""


@torch.no_grad()
def save(path: Path, model: nn.Module, state: Protection, strength: float) -> None:
    own, tracked = Names(model), Names(model, state.names)
    state = handover.without_idle_adapters(state, tracked)
    curvature, tensors = state.curvature, own.tensors
    if not curvature.tasks:
        raise ValueError("there is no curvature to save; call consolidate() first")
    known = {id(p): own.of(p) for p in model.parameters()}
    in_file = dict(zip(tracked.tensors, tensors, strict=True))  # the same names in `model`
    adapters = curvature.term(Adapters).layers
    linked = {index for block in adapters for index in block.indices}
    strangers = sum(not known.get(id(p)) for p in state.params)
    if strangers := strangers + sum(block.name not in in_file for block in adapters):
        raise ValueError(f"{strangers} protected parameters are not in model, so they have no name")
    adapters = tuple(
        replace(block, name=in_file[block.name], bias=in_file.get(block.bias or "", block.bias))
        for block in adapters
    )

    layout, stored = curvature.layout, {}
    anchors = [
        layout.whole_on_host(*item).to(curvature.like.dtype)
        for item in enumerate(curvature.origin.parts(layout))
    ]
    diagonals = {
        i: layout.whole_on_host(i, part)
        for i, part in curvature.term(Diagonal).parts(layout).items()
    }
    rows = [
        layout.on_host(block.dense(curvature.size, block.working_dtype))
        for block in curvature.blocks
    ]
    for i, p in enumerate(state.params):
        if i not in linked:
            stored[f"{(name := known[id(p)])}/fingerprint"] = fingerprint.fingerprint(anchors[i])
            stored |= (
                {f"{name}/diagonal": diagonals[i]} if i in diagonals and diagonals[i].any() else {}
            )
            stored |= {f"{name}/low_rank_{k}": parts[i] for k, parts in enumerate(rows)}
    for key, values in state.waiting.items():
        if values is not None and (name := in_file.get(key)):
            stored[f"{name}/fingerprint"] = fingerprint.fingerprint(tensors[name])
            stored[f"{name}/diagonal"] = values
    sites = {site.name: site for site in own.sites(state.params[i] for i in linked)}
    for block in adapters:
        values = tensors[block.name]
        if block.link is not None and block.name in sites:
            values = sites[block.name].adapted(*(anchors[i] for i in block.indices))
        stored[f"{block.name}/fingerprint"] = fingerprint.fingerprint(values)
    if linked and curvature.rank:
        warnings.warn("the low-rank term over LoRA's own parameters is not saved", stacklevel=3)

    bases = [handover.named(b, state.params, own) for b in curvature.term(Eigenbasis).layers]
    factors = [block.encode() for block in curvature.term(Kronecker).layers]
    for pair in factors:
        pair["name"] = known[id(state.params[pair.pop("weight")])]
        pair["bias"] = None if pair["bias"] is None else known[id(state.params[pair["bias"]])]
    saved = {key.rpartition("/")[0] for key in stored}
    header = {
        "version": VERSION,
        "tasks": curvature.tasks,
        "strength": strength,
        "shapes": {name: list(sites.get(name, tensors[name]).shape) for name in sorted(saved)},
        "aliases": {
            a: known[id(p)] for a, p in tensors.items() if a not in saved and known[id(p)] in saved
        },
        "bases": [_set_aside(replace(b, link=None).encode(), stored) for b in (*bases, *adapters)],
        "factors": [_set_aside(block, stored) for block in factors],
        "low_rank": [block.labels() for block in curvature.blocks],
    }
    with (team := team_of(state.params)).together():
        if team.rank == 0:
            copies = {key: t.to("cpu", copy=True).contiguous() for key, t in stored.items()}
            _write(path, header, copies)


@torch.no_grad()
def load(path: Path, model: nn.Module, state: Protection) -> tuple[Protection, float]:
    """The file's curvature over this optimizer's parameters, anchored where they are, and its λ."""
    names, trained = Names(model), state.trained()
    tensors = names.tensors
    header, stored = _read(path)
    try:
        sources = {name: name for name in header["shapes"]} | header["aliases"]
        sources = _checked_sources(sources, header, stored, tensors, names.sites(trained))
        unselected = {id(p) for p in state.members if p.requires_grad} - set(map(id, trained))
        left_out = {name for key, name in names.adapters().items() if key in unselected}
        left_out |= {name for name in sources if id(tensors[name]) in unselected}
        sources = {name: source for name, source in sources.items() if name not in left_out}
        curvature, params = _assemble(header, stored, sources, tensors, trained)
        waiting = _waiting(header, stored, sources, set(map(names.of, params)))
        loaded = Protection(curvature, params, state.selection, state.members, waiting=waiting)
        loaded = handover.update(loaded, state.members, model, set(map(id, model.parameters())))
        strength = check_non_negative("strength", header["strength"])
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from error
    except (ValueError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"{path} cannot be loaded: {error}") from error
    covered = set(map(id, loaded.params))
    if not any(id(p) in covered for p in trained):
        raise ValueError(f"{path} covers none of the optimizer's parameters; are they model's?")
    if bare := [names.of(p) or "one outside model" for p in trained if id(p) not in covered]:
        warnings.warn(
            f"{path} has no curvature for {len(bare)} trained parameters, such as {bare[0]}. They "
            "are free until the next consolidation; to choose that, leave them out of protect=",
            stacklevel=3,
        )
    adapted = any(block.link for block in loaded.curvature.term(Adapters).layers)
    if adapted and any(block["rank"] for block in header["low_rank"]):
        warnings.warn("the file's low-rank term does not act on LoRA adapters", stacklevel=3)
    return loaded, strength


def _set_aside(block: dict[str, Any], stored: _Tensors) -> dict[str, Any]:
    """Moves a block's tensors to `stored`, and returns the rest."""
    stored |= {f"{block['name']}/{k}": v for k, v in block.items() if isinstance(v, Tensor)}
    return {key: value for key, value in block.items() if not isinstance(value, Tensor)}


def _parts_of(name: str, stored: _Tensors) -> _Tensors:
    return {k.removeprefix(f"{name}/"): t for k, t in stored.items() if k.startswith(f"{name}/")}


def _checked_sources(
    sources: Mapping[str, str],
    header: Mapping[str, Any],
    stored: _Tensors,
    tensors: Mapping[str, Tensor],
    sites: Sequence[lora.Site],
) -> dict[str, str]:
    """For each of the model's tensors that the file knows, one name of it and the file's name."""
    adapted = {site.name: site for site in sites}
    found: dict[int, tuple[str, str]] = {}
    for name, source in sources.items():
        if name not in tensors:
            continue
        p, shape = tensors[name], tuple(header["shapes"][source])
        if (own := tuple(adapted.get(name, p).shape)) != shape:
            raise ValueError(
                f"it is of another model: {name} has shape {shape} there, and {own} here"
            )
        saved = check_tensor("a fingerprint", stored[f"{source}/fingerprint"], fingerprint.SHAPE)
        site = adapted.get(name)
        if not fingerprint.matches(saved, p if site is None else site.adapted(site.up, site.down)):
            raise ValueError(
                f"it is for other weights: {name} differs from what was consolidated. Load the "
                "curvature before training, into the weights that it was estimated on"
            )
        has_basis = f"{source}/inputs_values" in stored
        if (
            site is not None
            and not has_basis
            and {"diagonal", "inputs"} & _parts_of(source, stored).keys()
        ):
            raise ValueError(f"LoRA needs a basis for {name}; estimate it with base='eigen'")
        found.setdefault(id(p), (name, source))
    if absent := header["shapes"].keys() - {s for name, s in sources.items() if name in tensors}:
        raise ValueError(f"it is of another model: this one has no {min(absent)}")
    return dict(found.values())


def _assemble(
    header: Mapping[str, Any],
    stored: _Tensors,
    sources: Mapping[str, str],
    tensors: Mapping[str, Tensor],
    trained: Sequence[Tensor],
) -> tuple[Curvature, tuple[Tensor, ...]]:
    """The terms over the trained parameters. All bases still wait for their weight or adapter."""
    moving = set(map(id, trained))
    wanted = {name for name in sources if id(tensors[name]) in moving}
    factors = [b for b in header["factors"] if wanted & {b["name"], b["bias"]}]
    wanted |= {name for block in factors for name in (block["name"], block["bias"]) if name}
    order = [name for name in sources if name in wanted]
    params = tuple(tensors[name] for name in order)
    layout = Layout.of(params)
    like = torch.zeros(0, dtype=parameters.compute_dtype(trained), device=trained[0].device)

    def held_parts(part: str, *leading: int) -> dict[int, Tensor]:
        keys = {i: f"{sources[name]}/{part}" for i, name in enumerate(order)}
        return {
            i: layout.own(i, check_tensor(key, stored[key], (*leading, *params[i].shape)))
            for i, key in keys.items()
            if key in stored
        }

    blocks = []
    for k, block in enumerate(header["low_rank"] if params else ()):
        check_choice("the dtype of Z", block["dtype"], DTYPES)
        sign, tasks = decode_labels(block)
        held = (len(t) for key, t in stored.items() if key.endswith(f"/low_rank_{k}"))
        rows = like.new_zeros(min(block["rank"], max(held, default=0)), layout.size)
        views = layout.split(rows)
        for i, part in held_parts(f"low_rank_{k}", len(rows)).items():
            views[i].copy_(part)
        blocks.append(TiledRows.of(rows, DTYPES[block["dtype"]], sign=sign, tasks=tasks))
    layers = [
        _parts_of(b["name"], stored)
        | {"weight": order.index(b["name"]), "bias": b["bias"] and order.index(b["bias"])}
        for b in factors
    ]
    bases = [
        AdaptedWeight.decode(_parts_of(source, stored) | block | {"name": name}, layout.whole, like)
        for block in header["bases"]
        for name, source in sources.items()
        if source == block["name"]
    ]
    terms = (
        Diagonal.of(held_parts("diagonal"), like).checked(),
        LowRank(tuple(blocks)),
        Kronecker.decode({Kronecker.key: layers}, layout, like),
        Adapters(tuple(bases)),
    )
    tasks = check_count("tasks", header["tasks"], 1)
    return Curvature.of(layout, Anchor.of(params, like), terms, tasks), params


def _waiting(
    header: Mapping[str, Any],
    stored: _Tensors,
    sources: Mapping[str, str],
    used: Collection[object],
) -> _Tensors:
    """By name, the diagonal of all terms but the bases, for the parameters that are frozen now."""
    found: _Tensors = {}
    for block in header["factors"]:
        outputs, inputs = (stored[f"{block['name']}/{s}"].diagonal() for s in ("outputs", "inputs"))
        shape = torch.Size(header["shapes"][block["name"]])
        found[block["name"]] = outputs.outer(inputs[: shape[1:].numel()]).view(shape)
        found[block["bias"]] = outputs * inputs[-1]
    for key, values in stored.items():
        source, _, part = key.rpartition("/")
        if part.startswith("low_rank_") and header["low_rank"][int(part[9:])]["sign"] > 0:
            found[source] = found.get(source, 0) + values.square().sum(0)
        elif part == "diagonal":
            found[source] = found.get(source, 0) + values
    return {name: found[s] for name, s in sources.items() if s in found and name not in used}


def _digest(text: str, stored: _Tensors) -> str:
    digest = hashlib.sha256(text.encode())
    for key, tensor in sorted(stored.items()):
        digest.update(f"{key} {tensor.dtype} {tuple(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _write(path: Path, header: Mapping[str, Any], stored: _Tensors) -> None:
    text = json.dumps(header)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        partial.touch()
        mode = partial.stat().st_mode  # safetensors would leave it readable by its owner alone
        safetensors.torch.save_file(stored, partial, {_KEY: text, "sha256": _digest(text, stored)})
        partial.chmod(mode)
        with partial.open("rb+") as stream:
            os.fsync(stream.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _read(path: Path) -> tuple[dict[str, Any], _Tensors]:
    path.open("rb").close()  # for the usual errors about a path
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if _KEY not in metadata:
                raise ValueError("it is a safetensors file, but not one of save_curvature")
            header = json.loads(metadata[_KEY])
            if (version := check_count("its format version", header["version"], 1)) > VERSION:
                raise ValueError(
                    f"it has format version {version}, and this csqn-ext reads up to version "
                    f"{VERSION}; upgrade csqn-ext"
                )
            stored = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, json.JSONDecodeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or no curvature file: {error}") from error
    except ValueError as error:
        raise ValueError(f"{path} cannot be loaded: {error}") from error
    if metadata.get("sha256") != _digest(metadata[_KEY], stored):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum")
    return header, stored
