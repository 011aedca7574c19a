"""The scenarios' text files, under `--data`/text, however they were saved."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import BenchError
from .reading import read_text

MAX_BYTES = 1 << 25

Rows = dict[int, list[str]]
"""The cells of a table's rows, by the number of the line on which each row ends."""


def records(data: Path, name: str, *keys: str) -> list[Any]:
    """Reads a JSON Lines file.

    Args:
        data: The data folder.
        name: The file's name in its folder "text".
        *keys: What to take from each line. The first key's value must be a text.

    Returns:
        For each line, a tuple of the keys' values; for one key, its value alone.
    """
    rows = _records(data / "text" / name, keys).values()
    return [values if len(keys) > 1 else values[0] for values in rows]


def banking77(data: Path, split: str) -> list[tuple[str, str]]:
    """Returns each query of Banking77's "train" or "test" split with its intent."""
    path = data / "text" / f"banking77-{split}.csv"
    rows = _columns(path, ("text", "category"), needs_header=True)
    return [(query, intent) for query, intent in rows.values()]


def sentence_pairs(data: Path, name: str) -> list[tuple[str, str, float]]:
    """Returns the rows of a file of STS-B: two sentences, and how alike they are from 0 to 5."""
    path = data / "text" / name
    rows = _columns(path, ("sentence1", "sentence2", "score"), needs_header=False)
    pairs = []
    for line, (first, second, cell) in rows.items():
        try:
            score = float(cell.replace(",", "."))
        except ValueError:
            score = math.nan
        if not 0 <= score <= 5:
            raise BenchError(f"{path}, line {line}: a score must be from 0 to 5; got {cell!r:.60}")
        pairs.append((first, second, score))
    return pairs


def _records(path: Path, keys: Sequence[str]) -> dict[int, tuple[Any, ...]]:
    """Returns the keys' values, by the number of their line."""
    rows = {}
    for number, line in enumerate(_read(path).split("\n"), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
            values = tuple(record[key] for key in keys)
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise BenchError(f"{path}, line {number}: no object with {', '.join(keys)}") from error
        text = values[0]
        if not isinstance(text, str) or not text.strip():
            raise BenchError(f"{path}, line {number}: {keys[0]} must be a text; got {text!r:.60}")
        rows[number] = values
    return rows


def _columns(path: Path, names: Sequence[str], needs_header: bool) -> Rows:
    """Returns the cells of the named columns, from a CSV file with any usual delimiter.

    The columns are found by the header, and what stands above that is passed over. Without a
    header they must be the only columns.
    """
    text = _read(path)
    for delimiter in ",;\t":
        rows = _rows(text, delimiter)
        header_line = _header_line(rows, names)
        if header_line is not None:
            header = [cell.lower() for cell in rows[header_line]]
            below = {line: row for line, row in rows.items() if line > header_line}
            return _select(path, below, header, names)
        if needs_header:
            continue
        full_lines = [line for line, row in rows.items() if len(row) == len(names)]
        if len(full_lines) > len(rows) / 2:
            return _select(path, _without_titles(rows, full_lines[0]), names, names)
    raise BenchError(f"{path} must be a CSV file with the columns {', '.join(names)}")


def _rows(text: str, delimiter: str) -> Rows:
    """Returns the rows without the empty cells at their ends; none if the text is no such CSV."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows[reader.line_num] = cells
    except csv.Error:
        return {}
    return rows


def _header_line(rows: Rows, names: Sequence[str]) -> int | None:
    for line, row in rows.items():
        if set(names) <= {cell.lower() for cell in row}:
            return line
    return None


def _without_titles(rows: Rows, first_full_line: int) -> Rows:
    """Drops the rows of one cell that stand above the first full one."""
    return {line: row for line, row in rows.items() if line >= first_full_line or len(row) > 1}


def _select(path: Path, rows: Rows, header: Sequence[str], names: Sequence[str]) -> Rows:
    """Returns the cells under these names of the header, after checking that each row has them."""
    if not rows:
        raise BenchError(f"{path} has no rows below its header")
    places = [header.index(name) for name in names]
    selected = {}
    for line, row in rows.items():
        if len(row) > len(header):
            raise BenchError(
                f"{path}, line {line}: {len(row)} cells, where {len(header)} are expected"
            )
        for name, place in zip(names, places, strict=True):
            if place >= len(row) or not row[place]:
                raise BenchError(f"{path}, line {line}: the {name} is missing")
        selected[line] = [row[place] for place in places]
    return selected


def _read(path: Path) -> str:
    if not path.is_file():
        raise BenchError(f"there is no {path}; docs/benchmarks.md says where to get it")
    if path.stat().st_size > MAX_BYTES:
        raise BenchError(f"{path} is larger than {MAX_BYTES >> 20} MiB")
    text = read_text(path, MAX_BYTES)
    if not text:
        raise BenchError(f"{path} is empty")
    return text.replace("\N{NO-BREAK SPACE}", " ")
