"""result.json, and the metrics in it. docs/formats.md describes the file."""

from __future__ import annotations

import math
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
        files.write_json(path, self.encode())

    def encode(self) -> dict[str, Any]:
        return {"format_version": VERSION, **vars(self), "config": vars(self.config)}

    @classmethod
    def read(cls, path: Path) -> Result:
        return cls.decode(files.read_json(path, VERSION), path)

    @classmethod
    def decode(cls, content: Any, path: Path) -> Result:
        """`path` names the file in errors."""
        files.check_version(path, content, VERSION)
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
        lengths = {len(self.accuracy), *map(len, self.accuracy)}
        if lengths != {config.tasks}:
            raise ValueError(f"accuracy is not {config.tasks} × {config.tasks}")
        optional = [self.fwt, config.strength, config.beta, config.rank, config.margin]
        optional += [value for name, value in config.protocol.items() if name != "trunk"]
        numbers = [value for value in optional if value is not None]
        numbers += [self.acc, self.bwt, self.validation_acc, config.seed, config.lr]
        numbers += [self.time["cpu_seconds"], self.time["seconds"], self.memory["method_bytes"]]
        numbers += [value for row in self.accuracy for value in row]
        numbers += [source[part] for source in self.data["sources"] for part in ("train", "test")]
        _check_types("a number", (int, float), *numbers, self.hardware["threads"])
        _check_types("a text", (str,), config.method, self.hardware["processor"])
        names = config.reduction, config.storage, config.base, config.trunk, self.hardware["gpu"]
        _check_types("a text or null", (str, type(None)), *names)
        for source in self.data["sources"]:
            _check_types("a text", (str,), source["name"])
            _check_types("true or false", (bool,), source["whole"])


def _check_types(wanted: str, types: tuple[type, ...], *values: Any) -> None:
    for value in values:
        if type(value) not in types or (type(value) is float and not math.isfinite(value)):
            raise ValueError(f"it holds {value!r} in place of {wanted}")
