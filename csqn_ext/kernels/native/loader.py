"""Imports a native library on first use, and explains why one is missing."""

from __future__ import annotations

import importlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import torch

from ...curvature.tiles import TILE
from . import records


class Unavailable(RuntimeError):
    """The native back end cannot serve this request."""


@dataclass(frozen=True)
class Library:
    module: ModuleType
    device_type: str
    variant: str
    """The instruction set."""

    @property
    def index(self) -> int:
        """The variant's number."""
        return self.module.variants().index(self.variant)

    @property
    def name(self) -> str:
        return f"native cpu {self.variant}" if self.device_type == "cpu" else "native cuda"


def load(device_type: str) -> Library:
    """The best code for this machine, or on the CPU the instruction set that CSQN_ISA names."""
    if device_type not in ("cpu", "cuda"):
        raise Unavailable(f"the native back end has no kernels for {device_type} tensors")
    try:
        # torch is imported by now, so the library binds to the OpenMP runtime that torch loaded.
        module = importlib.import_module(f"csqn_ext._{device_type}")
    except ImportError as error:
        built = _build_note(device_type)
        cause = built if built.startswith("not built") else f"not loadable: {error}"
        raise Unavailable(f"the native {device_type} library is {cause}") from error
    rotation = records.LAYER if device_type == "cpu" else records.PATCH
    sizes = {"TILE": TILE, "ENTRY_BYTES": records.ENTRY.size, "ROW_BYTES": records.ROW.size}
    sizes |= {"LIVE_BYTES": records.LIVE_BYTES, "ROTATION_BYTES": rotation.size}
    if any(getattr(module, name, None) != size for name, size in sizes.items()):
        raise Unavailable(f"the native {device_type} library is of another version; reinstall")
    if device_type == "cuda" and (torch.version.hip or not torch.cuda.is_available()):
        raise Unavailable(f"torch sees no CUDA device (the library is {_build_note('cuda')})")
    variants = module.variants()
    variant = (device_type == "cpu" and os.environ.get("CSQN_ISA")) or variants[0]
    if variant not in variants:
        raise ValueError(f"CSQN_ISA must be one of {variants} on this machine; got {variant!r}")
    return Library(module, device_type, variant)


def describe(device_type: str) -> str:
    try:
        library = load(device_type)
    except Unavailable as error:
        return f"missing: {error}"
    chosen = f", instruction set {library.variant}" if device_type == "cpu" else ""
    return f"available{chosen} ({_build_note(device_type)})"


def _build_note(device_type: str) -> str:
    try:
        notes = json.loads((Path(__file__).parents[2] / "_build.json").read_text())
    except FileNotFoundError:
        return "not built: this is a source tree; install it with pip"
    return notes[device_type]
