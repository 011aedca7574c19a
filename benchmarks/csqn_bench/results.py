"""result.json, and the metrics in it. docs/formats.md describes the file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from statistics import fmean
from typing import Any

from . import files
from .config import PRESETS, Config
from .errors import BenchError

VERSION = 1
FILE = "result.json"

Matrix = Sequence[Sequence[float]]


def metrics(accuracy: Matrix, untrained: Sequence[float] | None) -> dict[str, float | None]:
    """ACC, BWT and FWT of Lopez-Paz and Ranzato, from accuracy[after task i][on task j].

    FWT needs the accuracies of the untrained network, and a head that all tasks share.
    """
    earlier = range(len(accuracy) - 1)
    bwt = fmean(accuracy[-1][i] - accuracy[i][i] for i in earlier) if earlier else 0.0
    fwt = None
    if earlier and untrained is not None:
        fwt = fmean(accuracy[i][i + 1] - untrained[i + 1] for i in earlier)
    return {"acc": fmean(accuracy[-1]), "bwt": bwt, "fwt": fwt}


@dataclass(frozen=True)
class Result:
    config: Config
    acc: float
    bwt: float
    fwt: float | None
    validation_acc: float
    accuracy: list[list[float]]
    data: dict[str, Any]
    time: dict[str, float]
    memory: dict[str, Any]
    backend: str
    versions: dict[str, str]
    hardware: dict[str, Any]

    @property
    def whole_data(self) -> bool:
        return all(source["whole"] for source in self.data["sources"])

    def write(self, path: Path) -> None:
        files.write_json(
            path, {"format_version": VERSION, **vars(self), "config": vars(self.config)}
        )

    @classmethod
    def read(cls, path: Path) -> Result:
        content = files.read_json(path, VERSION)
        try:
            values = {field.name: content[field.name] for field in fields(cls)}
            result = cls(**{**values, "config": Config(**values["config"])})
            result._check()
        except KeyError as error:
            raise BenchError(f"{path} is damaged: it lacks {error}") from error
        except (TypeError, ValueError, BenchError) as error:
            raise BenchError(f"{path} is damaged: {error}") from error
        return result

    def _check(self) -> None:
        config = self.config
        if config.scenario not in PRESETS:
            raise ValueError(f"its scenario is {config.scenario!r}")
        if [len(row) for row in self.accuracy] != [config.tasks] * len(self.accuracy) or len(
            self.accuracy
        ) != config.tasks:
            raise ValueError(f"accuracy is not {config.tasks} × {config.tasks}")
        numbers = [self.acc, self.bwt, self.fwt or 0, self.validation_acc, config.seed, config.lr]
        numbers += [config.strength or 0, config.rank or 0, config.epochs, config.batch_size]
        numbers += [self.time["cpu_seconds"], self.time["seconds"], self.memory["method_bytes"]]
        numbers += [value for row in self.accuracy for value in row]
        for value in numbers:
            if type(value) not in (int, float) or value != value:
                raise ValueError(f"it holds {value!r} in place of a number")
        if not all(type(source["whole"]) is bool for source in self.data["sources"]):
            raise ValueError("a data set's 'whole' is neither true nor false")
