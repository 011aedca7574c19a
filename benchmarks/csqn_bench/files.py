"""Files that are written whole or not at all, and JSON as editors save it."""

from __future__ import annotations

import contextlib
import json
import os
import pickle
from collections.abc import Iterator, Set
from pathlib import Path
from typing import IO, Any

import torch

from .errors import BenchError

MAX_JSON_BYTES = 1 << 26


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as stream:
        stream.write(text.encode())


def write_json(path: Path, content: dict[str, Any]) -> None:
    """One line per key, and per row of a table, so that a file stays short and diffs well."""

    def dump(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], (list, dict)):
            return "[\n" + ",\n".join(f"    {dump(row)}" for row in value) + "\n  ]"
        return json.dumps(value, allow_nan=False)

    lines = (f"  {json.dumps(key)}: {dump(value)}" for key, value in content.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MAX_JSON_BYTES:
        raise BenchError(f"{path} would be larger than {MAX_JSON_BYTES >> 20} MiB")
    write_text(path, text)


def read_json(path: Path, version: int) -> dict[str, Any]:
    """Reads one of our JSON files, of a format version up to `version`."""
    if path.stat().st_size > MAX_JSON_BYTES:
        raise BenchError(f"{path} is larger than {MAX_JSON_BYTES >> 20} MiB; it is no result file")
    try:
        # From bytes, json detects UTF-16 and a byte-order mark.
        content = json.loads(path.read_bytes(), parse_float=_number)
    except (ValueError, RecursionError) as error:
        raise BenchError(f"{path} is not valid JSON in Unicode: {error}") from error
    check_version(path, content, version)
    return content


def checked_rows(
    path: Path, saved: dict[str, Any], keys: Set[str], kind: str, config: dict[str, Any] | None
) -> list[dict[str, Any]]:
    """The rows of a saved table of some `kind`. If a `config` is given, it must be the table's."""
    rows = saved.get("rows")
    if not isinstance(rows, list) or not all(
        isinstance(row, dict) and keys <= row.keys() for row in rows
    ):
        raise BenchError(f"{path} is damaged: its rows are not those of a {kind}")
    if config is not None and saved.get("config") != config:
        raise BenchError(f"{path.parent} holds another {kind}; choose another --out")
    return rows


def check_version(path: Path, content: Any, version: int) -> None:
    found = content.get("format_version") if isinstance(content, dict) else None
    if type(found) not in (int, float):
        raise BenchError(f"{path} is not a file of csqn-bench: it has no numeric format_version")
    if content["format_version"] > version:
        raise BenchError(
            f"{path} has format version {found}, and this csqn-ext reads up to {version}; "
            "upgrade it"
        )


def _number(text: str) -> float:
    """JSON has one type of number, and some tools write 20 as 20.0."""
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def read_tensors(path: Path, version: int, device: torch.device) -> dict[str, Any]:
    try:
        saved = torch.load(path, map_location=device, weights_only=True)
    except (RuntimeError, EOFError, OSError, pickle.UnpicklingError) as error:
        raise BenchError(f"{path} is damaged; delete it to start this run anew") from error
    check_version(path, saved, version)
    return saved
