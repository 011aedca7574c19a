"""Many runs: each method's grid on the first seed, then the best setting on the other seeds."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from . import methods, paper
from .config import NAMES, Config
from .configure import configure
from .errors import BenchError
from .launchers import Job, Outcome
from .results import Result
from .training import Diverged

Launcher = Callable[[Sequence[Job]], list[Outcome]]


def variants(
    scenario: str,
    preset: str,
    names: Sequence[str] | None,
    ranks: Sequence[int] | None,
    reductions: Sequence[str] | None,
    **given: Any,
) -> list[Config]:
    """One configuration per table row. Without `names`: the paper's rows, or all methods."""
    wanted: list[tuple[str, int | None, str | None]] = []
    if names is None and preset == "paper" and not ranks and not reductions:
        by_label = {label: name for name, label in NAMES.items()}
        for where, label in paper.FIGURES:
            match = re.fullmatch(r"(\S+)(?: \((\d+)\))?(?: (\w+))?", label)
            if match and where == scenario:
                rank, reduction = match[2] and int(match[2]), match[3] and match[3].lower()
                wanted.append((by_label[match[1]], rank or None, reduction))
    else:
        for name in names or methods.built_in():
            takes = methods.find(name).defaults
            every_rank: Sequence[int | None] = ranks if ranks and "rank" in takes else [None]
            every_reduction: Sequence[str | None] = (
                reductions if reductions and "reduction" in takes else [None]
            )
            wanted += itertools.product([name], every_rank, every_reduction)
    configs = []
    for name, rank, reduction in wanted:
        options = {**given, "rank": rank, "reduction": None if reduction == "none" else reduction}
        for option in {"storage", "base", "margin"} - methods.find(name).defaults.keys():
            options.pop(option, None)
        configs.append(configure(scenario, name, preset, **options))
    return list(dict.fromkeys(configs))


def candidates(config: Config) -> list[Config]:
    settings: Sequence[dict[str, Any]] = methods.find(config.method).settings(config) or ({},)
    return [replace(config, **setting) for setting in settings]


def folder(out: Path, config: Config) -> Path:
    label = config.label.replace(config.method, Path(config.method).stem).replace("++", "pp")
    method = re.sub(r"\W+", "-", label.lower()).strip("-")
    return out / config.scenario / config.preset / method / config.setting / f"seed-{config.seed}"


def sweep(
    configs: Sequence[Config], data: Path, out: Path, launch: Launcher, *, seeds: int, search: bool
) -> list[Result]:
    """Returns the results of the chosen settings. A setting that diverges only loses its place."""
    if seeds < 1:
        raise BenchError(f"--seeds must be at least 1; got {seeds}")
    failures: list[str] = []

    def run(batch: Sequence[Config], may_diverge: bool) -> dict[Config, Result]:
        jobs = [Job(config, data, folder(out, config)) for config in batch]
        finished = {}
        for job, outcome in zip(jobs, launch(jobs), strict=True):
            if isinstance(outcome, Result):
                finished[job.config] = outcome
            elif not (may_diverge and isinstance(outcome, Diverged)):
                failures.append(f"{job.out}: {outcome}")
        return finished

    grids = [candidates(config) if search else [config] for config in configs]
    tried = run([config for grid in grids for config in grid], may_diverge=True)
    best = []
    for grid in grids:
        if finished := [tried[config] for config in grid if config in tried]:
            best.append(max(finished, key=lambda result: result.validation_acc))
        else:
            failures.append(f"{grid[0].label}: no setting finished")
    repeats = [replace(r.config, seed=r.config.seed + i) for r in best for i in range(1, seeds)]
    repeated = run(repeats, may_diverge=False)
    if failures:
        raise BenchError("some runs failed; the others are kept:\n" + "\n".join(failures))
    return [*best, *repeated.values()]
