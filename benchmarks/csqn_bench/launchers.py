"""Where a sweep's runs execute: in this process, in a pool of processes, or on Slurm."""

from __future__ import annotations

import json
import multiprocessing
import shlex
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from . import runner
from .config import Config
from .errors import BenchError
from .results import Result

Outcome = Result | Exception

_TEXTS = ("name", "job_name", "partition", "account", "qos", "comment", "constraint", "wckey")
_SWITCHES = ("use_srun", "stderr_to_stdout")
"""Those that are submitit's own, and not sbatch's."""


@dataclass(frozen=True)
class Job:
    config: Config
    data: Path
    out: Path
    shared: Path | None = None

    def __call__(self) -> Outcome:
        try:
            return runner.run(self.config, self.data, self.out, quiet=True, shared=self.shared)
        except (BenchError, MemoryError, ValueError) as error:
            return error

    def checkpoint(self) -> Any:
        """submitit calls this before Slurm stops the job. Queued again, the run resumes."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


def local(jobs: Sequence[Job], workers: int = 1) -> list[Outcome]:
    if workers < 1:
        raise BenchError(f"--jobs must be at least 1; got {workers}")
    if workers == 1:
        return _collect(jobs, (job() for job in jobs))
    threads = max(1, torch.get_num_threads() // workers)
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), _use_threads, (threads,)
    )
    try:
        return _collect(jobs, pool.map(Job.__call__, jobs))
    finally:
        pool.shutdown(cancel_futures=True)


def cluster(
    jobs: Sequence[Job], logs: Path, parameters: dict[str, Any], name: str = "slurm"
) -> list[Outcome]:
    """Submits one job array. `parameters` are those of submitit's `update_parameters`."""
    try:
        import submitit
    except ImportError as error:
        raise BenchError("--slurm needs submitit: install the extra 'slurm'") from error
    if not jobs:
        return []
    try:
        executor = submitit.AutoExecutor(logs, cluster=name)
        executor.update_parameters(**{"timeout_min": 24 * 60, **parameters})
        with executor.batch():
            handles = [executor.submit(job) for job in jobs]
    except (RuntimeError, NameError, AssertionError) as error:
        raise BenchError(f"submitting to {name} failed: {error}") from error
    return _collect(jobs, (handle.exception() or handle.result() for handle in handles))


def slurm_parameters(items: Sequence[str]) -> dict[str, Any]:
    """KEY=VALUE pairs, in the types that submitit expects. A key that takes a list may repeat."""
    parameters: dict[str, Any] = {}
    for key, equals, text in (item.partition("=") for item in items):
        if not equals:
            raise BenchError(f"--slurm takes KEY=VALUE; got {key!r}")
        name = key.removeprefix("slurm_")
        if name in ("setup", "teardown", "srun_args"):
            lines = shlex.split(text) if name == "srun_args" else [text]
            parameters[key] = [*parameters.get(key, ()), *lines]
        elif name in _TEXTS:
            parameters[key] = text
        elif text.lower() in ("true", "false"):
            # sbatch has no way to write a switch that is off.
            parameters[key] = text.lower() == "true" or (False if name in _SWITCHES else None)
        else:
            try:
                parameters[key] = json.loads(text)
            except ValueError:
                parameters[key] = text
    return {key: value for key, value in parameters.items() if value is not None}


def _use_threads(count: int) -> None:
    torch.set_num_threads(count)


def _collect(jobs: Sequence[Job], outcomes: Iterable[Outcome]) -> list[Outcome]:
    collected = []
    for job, outcome in zip(jobs, tqdm(outcomes, "runs", len(jobs), disable=None), strict=True):
        config = job.config
        state = (
            f"validation ACC {outcome.validation_acc:.2f}"
            if isinstance(outcome, Result)
            else outcome
        )
        tqdm.write(
            f"{config.scenario} {config.label}, {config.setting}, seed {config.seed}: {state}"
        )
        collected.append(outcome)
    return collected
