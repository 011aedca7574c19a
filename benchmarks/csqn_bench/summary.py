"""Result files, grouped into comparable tables with one row per method."""

from __future__ import annotations

import json
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from . import packs, paper, results
from .config import NAMES, PRESETS, Config
from .errors import BenchError
from .results import Result

T = TypeVar("T")

_TITLES = {
    "rotated-mnist": "Rotated MNIST",
    "split-cifar": "Split CIFAR-10/100",
    "split-tiny-imagenet": "Split TinyImageNet",
    "vision": "Vision Datasets",
}


@dataclass(frozen=True)
class Row:
    """A method's runs at the setting that did best on validation data."""

    runs: list[Result]
    tried: list[Config]

    @property
    def config(self) -> Config:
        return self.runs[0].config

    @property
    def at_edge(self) -> bool:
        """Whether the chosen setting is the smallest or largest of a grid over one number."""
        if self.config.method == "auto":  # its own λ, which lies between, has a row to itself
            return False
        grids = {
            name: values
            for name in ("margin", "strength", "beta", "lr")
            if len(values := {getattr(config, name) or 0 for config in self.tried}) > 1
        }
        return len(grids) == 1 and any(
            (getattr(self.config, name) or 0) in (min(values), max(values))
            for name, values in grids.items()
        )

    def statistic(
        self, value: Callable[[Result], float | None]
    ) -> tuple[float | None, float | None]:
        """The mean, and the standard deviation if there are several seeds."""
        values = [v for run in self.runs if (v := value(run)) is not None]
        mean = statistics.fmean(values) if values else None
        return mean, statistics.stdev(values) if len(values) > 1 else None

    def mean(self, value: Callable[[Result], float]) -> float:
        return statistics.fmean(map(value, self.runs))


@dataclass(frozen=True)
class Table:
    """Rows that share a scenario, a protocol and their data."""

    rows: list[Row]

    @property
    def sample(self) -> Result:
        return self.rows[0].runs[0]

    @property
    def comparable(self) -> bool:
        """Whether the paper's figures may stand beside ours."""
        return self.sample.whole_data and self.sample.config.follows_paper

    @property
    def data(self) -> str:
        if not self.sample.whole_data:
            return "subset"
        return "whole" if self.sample.config.train_samples is None else "sample of whole"

    @property
    def preset(self) -> str:
        config = self.sample.config
        return next(filter(config.follows, PRESETS[config.scenario]), "custom")

    @property
    def protocol(self) -> str:
        return self.preset + (", pretrained" if self.sample.config.trunk else "")

    @property
    def title(self) -> str:
        name = _TITLES[self.sample.config.scenario]
        pretrained = ", pretrained" if self.sample.config.trunk else ""
        subset = "" if self.sample.whole_data else ", subset"
        return f"{name}: {self.preset} protocol{pretrained}{subset}"

    def paper_figures(self, row: Row) -> paper.Figures | None:
        return paper.figures_of(row.config.scenario, row.config.label) if self.comparable else None


def collect(folder: Path) -> list[Table]:
    found = packs.everything(folder)
    if not found:
        raise BenchError(f"there is no {results.FILE} under {folder}; `run` and `sweep` write them")

    def key(result: Result) -> str:
        return json.dumps(
            [result.config.scenario, result.config.protocol, result.data], sort_keys=True
        )

    tables = [
        Table(sorted(map(_choose, _group(runs, lambda run: run.config.label)), key=_position))
        for runs in _group(found, key)
    ]
    return sorted(
        tables, key=lambda t: ([*_TITLES].index(t.sample.config.scenario), not t.comparable)
    )


def _group(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _choose(runs: Sequence[Result]) -> Row:
    """Settings are compared on the seeds that they share. A run that is there twice counts once."""
    settings = [
        {run.config.seed: run for run in group}
        for group in _group(runs, lambda r: r.config.setting)
    ]
    common = set.intersection(*map(set, settings))
    best = max(
        settings, key=lambda s: statistics.fmean(s[seed].validation_acc for seed in common or s)
    )
    return Row(
        [best[seed] for seed in sorted(best)], [next(iter(s.values())).config for s in settings]
    )


def _position(row: Row) -> tuple[int, str, int, str]:
    config = row.config
    known = [*NAMES].index(config.method) if config.method in NAMES else len(NAMES)
    return known, f"{config.base or ''}{config.reduction or ''}", config.rank or 0, config.label
