"""The file scoreboard.json: reading each of its versions, and adding rows to it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import filelock

from .. import files
from ..errors import BenchError
from . import pictures, report
from .report import Row

VERSION = 4
FILE = "scoreboard.json"

Key = tuple[str, str, int]
"""A run's method, setting and seed."""


def key_of(row: Row) -> Key:
    """Returns what tells a run from the others of its scoreboard."""
    return row["method"], row["setting"], row["seed"]


def read_rows(path: Path, config: dict[str, Any] | None = None) -> list[Row]:
    """Reads a scoreboard.json of any version. With a `config`, the file must have that one."""
    saved = files.read_json(path, VERSION)
    try:
        if saved["format_version"] == 1:
            _upgrade_version_1(saved)
        elif saved["format_version"] == 3:
            _upgrade_version_3(saved)
    except (KeyError, TypeError, AttributeError) as error:
        kind = f"scoreboard of version {saved['format_version']}"
        raise BenchError(f"{path} is damaged: it is not a {kind}") from error
    keys = {"method", "setting", "seed", "scores", "conditions"}
    return files.checked_rows(path, saved, keys, "scoreboard", config)


def add(path: Path, config: dict[str, Any], new_rows: list[Row]) -> list[Row]:
    """Adds the rows that the file lacks, redraws its table and plots, and returns all its rows."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(path.with_name(files.LOCK)):
        rows = read_rows(path, config) if path.exists() else []
        stored = {key_of(row): row for row in rows}
        for row in new_rows:  # another process may have begun the file meanwhile
            check_same_data(path, rows, row["conditions"].get("data"))
            first = stored.setdefault(key_of(row), row)
            if "validation" in row:
                first.setdefault("validation", row["validation"])
        rows = list(stored.values())
        if new_rows:
            files.write_json(path, {"format_version": VERSION, "config": config, "rows": rows})
        if rows:
            files.write_text(path.with_suffix(".md"), report.table(rows) + "\n")
            pictures.draw(rows, config, path.parent)
    return rows


def check_same_data(path: Path, rows: list[Row], digest: str | None) -> None:
    """Refuses to add to runs on other data. Before version 3, a run did not record its data."""
    recorded = {row["conditions"].get("data") for row in rows} - {None}
    if digest is not None and recorded - {digest}:
        raise BenchError(
            f"{path.parent} holds runs on other data than that of --data; choose another --out"
        )


def _upgrade_version_1(saved: dict[str, Any]) -> None:
    """Moves the conditions, which version 1 holds once for the file, into each row."""
    conditions = {
        "hardware": saved["hardware"],
        "versions": saved["versions"],
        "bfloat16": saved["config"].pop("bfloat16"),
        "packed": False,
    }
    saved["rows"] = [row | {"conditions": conditions} for row in saved["rows"]]


def _upgrade_version_3(saved: dict[str, Any]) -> None:
    """Sets the chat scenario's digests aside, since they cover a set that it no longer reads."""
    if saved["config"]["scenario"] != "chat":
        return
    for row in saved["rows"]:
        if "data" in row["conditions"]:
            row["conditions"]["data_with_arc"] = row["conditions"].pop("data")
