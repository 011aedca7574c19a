"""The scenarios' text files, under `--data`/text, however they were saved."""

from __future__ import annotations

import csv
import io
import json
from pathlib import Path
from typing import Any

from ..errors import BenchError
from ..pretrained.reading import read_text

MAX_BYTES = 1 << 25


def records(data: Path, name: str, *keys: str) -> list[Any]:
    """The values of these keys on each line of a JSON Lines file; of one key, without a tuple."""
    path, found = data / "text" / name, []
    for number, line in enumerate(_read(path).split("\n"), 1):
        try:
            found += [tuple(json.loads(line)[key] for key in keys)] if line.strip() else []
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise BenchError(f"{path}, line {number}: no object with {', '.join(keys)}") from error
    return found if len(keys) > 1 else [values[0] for values in found]


def table(data: Path, name: str, width: int) -> list[list[str]]:
    """The rows of a CSV file, with commas, semicolons or tabs between its `width` columns."""
    text = _read(path := data / "text" / name)
    for delimiter in ",;\t":
        try:
            rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        rows = [[cell.strip() for cell in row] for row in rows if "".join(row).strip()]
        if rows and all(len(row) >= width and not any(row[width:]) for row in rows):
            return [row[:width] for row in rows]
    raise BenchError(f"{path} is not a CSV file of {width} columns")


def banking77(data: Path, split: str) -> list[tuple[str, str]]:
    """Each query with its intent."""
    header, *rows = table(data, name := f"banking77-{split}.csv", 2)
    if sorted(names := [cell.lower() for cell in header]) != ["category", "text"]:
        raise BenchError(f"{data / 'text' / name} must have the columns text and category")
    return [(row[names.index("text")], row[names.index("category")]) for row in rows]


def sentence_pairs(data: Path, name: str) -> list[tuple[str, str, float]]:
    """STS-B: two sentences, and how alike they are."""
    try:
        return [(a, b, float(score.replace(",", "."))) for a, b, score in table(data, name, 3)]
    except ValueError as error:
        raise BenchError(f"{data / 'text' / name} must have scores in its third column") from error


def _read(path: Path) -> str:
    if not path.is_file():
        raise BenchError(f"there is no {path}; docs/benchmarks.md says where to get it")
    if path.stat().st_size > MAX_BYTES:
        raise BenchError(f"{path} is larger than {MAX_BYTES >> 20} MiB")
    if not (text := read_text(path, MAX_BYTES)):
        raise BenchError(f"{path} is empty")
    return text
