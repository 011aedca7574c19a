"""Finds the device, and builds the native libraries in the checkout, for that GPU alone."""

from __future__ import annotations

import functools
import importlib.metadata
import json
import os
import re
import sysconfig
import threading

import native_build
import torch

from ... import environment, files
from ...errors import BenchError
from .. import CHECKOUT
from ..job import Failed, Job, Skipped

REHEARSED_CAPABILITY = (8, 0)

_NOTES = CHECKOUT / "csqn_ext" / "_build.json"
"""What setup.py or this stage has built, by back end."""
_NOTES_LOCK = threading.Lock()
_SOURCE_SUFFIXES = (".h", ".cpp", ".cu", ".cuh", ".py")


def run(job: Job) -> None:
    """Describes the machine, and then builds both libraries side by side."""
    job.run_in_turn({"the device": functools.partial(_describe_machine, job)})
    if job.is_rehearsal or torch.cuda.is_available():
        job.run_side_by_side(
            {
                "the CPU library": functools.partial(_build, "cpu", "portable"),
                "the CUDA library": functools.partial(_build_cuda, job),
            }
        )


def _describe_machine(job: Job) -> None:
    try:
        device = environment.usable_device(job.device)
    except BenchError as error:
        raise Failed(f"{error}. To rehearse without a GPU, run make test-gpu DEVICE=cpu") from error
    versions = {**environment.versions(), "CUDA": torch.version.cuda}
    for package in ("transformers", "peft"):
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            versions[package] = None
    gigabytes = round(environment.total_memory(device) / 1e9)
    hardware = {**environment.hardware(device), "memory GB": gigabytes}
    job.journal.machine(versions, hardware)


def _build_cuda(job: Job) -> str:
    if job.is_rehearsal:
        try:
            native_build.find_nvcc()
        except native_build.BuildError as error:
            raise Skipped(str(error)) from error
        major, minor = REHEARSED_CAPABILITY
        needed = r"sm_\d+"  # it will not run, so any will do
    else:
        major, minor = torch.cuda.get_device_capability()
        needed = f"sm_{major}{minor}"
    os.environ["TORCH_CUDA_ARCH_LIST"] = f"{major}.{minor}"
    return _build("cuda", needed)


def _build(backend: str, needed: str) -> str:
    """Builds a library, unless one is there that is newer than the sources and has what we need.

    Args:
        backend: "cpu" or "cuda".
        needed: A pattern for an instruction set or architecture that it must have been built for.
    """
    target = CHECKOUT / "csqn_ext" / f"_{backend}{sysconfig.get_config_var('EXT_SUFFIX')}"
    note = _read_notes().get(backend, "")
    is_suitable = re.match(rf"built for.* {needed}\b", note) is not None
    if is_suitable and target.exists() and target.stat().st_mtime >= _last_change_of_sources():
        return f"kept the one that was there, {note}"
    try:
        note = native_build.build(backend, CHECKOUT / "build" / "gpu", target)
    except native_build.BuildError as error:
        headline, _, output = str(error).partition("\n")
        raise Failed(f"{output}\n{headline}") from error
    with _NOTES_LOCK:
        files.write_text(_NOTES, json.dumps(_read_notes() | {backend: note}))
    return note


def _read_notes() -> dict[str, str]:
    if _NOTES.exists():
        return json.loads(_NOTES.read_text())
    return dict.fromkeys(native_build.BACKENDS, "not built: make test-gpu has not built it")


def _last_change_of_sources() -> float:
    sources = [path for path in native_build.ROOT.rglob("*") if path.suffix in _SOURCE_SUFFIXES]
    return max(path.stat().st_mtime for path in sources)
