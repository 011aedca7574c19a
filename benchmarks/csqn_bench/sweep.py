"""Many runs: each method's grid on the first seed, then the best setting on the other seeds."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from . import methods, paper, walk
from .config import NAMES, Config
from .configure import configure
from .errors import BenchError
from .launchers import Job, Outcome
from .results import Result
from .training import Diverged

Launcher = Callable[[Sequence[Job]], list[Outcome]]

_STEPS = {"strength": 0.1, "lr": 10**-0.5}
"""The factor between two trials. Shorter tasks than the paper's mostly want a smaller λ."""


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
        for name in names or (name for name in methods.built_in() if name in NAMES):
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


def next_trial(tried: Sequence[Config], finished: Mapping[Config, Result]) -> Config | None:
    """None if the method has nothing to search. A trial that did not finish counts as the worst."""
    name = methods.find(tried[0].method).searched(tried[0])
    if name is None:
        return None
    scores = {
        getattr(c, name): finished[c].validation_acc if c in finished else -math.inf for c in tried
    }
    setting: dict[str, Any] = {name: walk.next_value(scores, _STEPS[name])}
    return replace(tried[0], **setting)


def folder(out: Path, config: Config) -> Path:
    label = config.label.replace(config.method, Path(config.method).stem).replace("++", "pp")
    return shared_folder(out, config) / _slug(label) / config.setting / f"seed-{config.seed}"


def shared_folder(out: Path, config: Config) -> Path:
    """That of all the runs of a scenario and protocol."""
    return out / config.scenario / _slug(f"{config.preset} {config.trunk or ''}")


def _slug(text: str) -> str:
    return re.sub(r"\W+", "-", text.lower()).strip("-")


def sweep(
    configs: Sequence[Config],
    data: Path,
    out: Path,
    launch: Launcher,
    *,
    seeds: int,
    search: bool,
    trials: int | None = None,
) -> list[Result]:
    """Returns the results of the chosen settings. A setting that diverges only loses its place.

    With `trials`, each method walks from its own setting, in place of trying its grid.
    """
    for flag, count in (("--seeds", seeds), ("--trials", trials)):
        if count is not None and count < 1:
            raise BenchError(f"{flag} must be at least 1; got {count}")
    if trials and not all(config.lr for config in configs):
        raise BenchError("--trials needs an --lr above 0")
    failures: list[str] = []

    def run(batch: Sequence[Config], may_diverge: bool) -> dict[Config, Result]:
        jobs = [Job(c, data, folder(out, c), shared_folder(out, c)) for c in batch]
        finished = {}
        for job, outcome in zip(jobs, launch(jobs), strict=True):
            if isinstance(outcome, Result):
                finished[job.config] = outcome
            elif not (may_diverge and isinstance(outcome, Diverged)):
                failures.append(f"{job.out}: {outcome}")
        return finished

    grids = [candidates(config) if search and not trials else [config] for config in configs]
    tried = run([config for grid in grids for config in grid], may_diverge=True)
    for _ in range(1, trials or 1):
        going = [(grid, config) for grid in grids if (config := next_trial(grid, tried))]
        tried |= run([config for _, config in going], may_diverge=True)
        for grid, config in going:
            grid.append(config)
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
