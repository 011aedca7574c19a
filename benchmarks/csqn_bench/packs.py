"""Many finished runs in one file, so that a folder of results stays small.

A pack lies in the folder whose runs it holds: that of one scenario and protocol.
"""

from __future__ import annotations

import contextlib
from collections import defaultdict
from pathlib import Path

from . import files, results
from .errors import BenchError
from .results import Result

VERSION = 1
FILE = "runs.json"

_DEPTH = 3  # method, setting and seed


def read(path: Path) -> dict[str, Result]:
    """The runs of a pack, by the folder that each would have beside it."""
    runs = files.read_json(path, VERSION).get("runs")
    if not isinstance(runs, list) or not all(
        isinstance(run, dict) and isinstance(run.get("folder"), str) for run in runs
    ):
        raise BenchError(f"{path} is damaged: 'runs' is not a list of results with their folders")
    return {run["folder"]: Result.decode(run, path) for run in runs}


def find(folder: Path) -> Result | None:
    """The finished run of this folder, from its own file or from a pack above it."""
    if (folder / results.FILE).exists():
        return Result.read(folder / results.FILE)
    folder = folder.resolve()
    for parent in folder.parents[:_DEPTH]:
        name = folder.relative_to(parent).as_posix()
        if (parent / FILE).is_file() and (run := read(parent / FILE).get(name)):
            return run
    return None


def everything(root: Path) -> list[Result]:
    """All runs under `root`, packed or not, in the order of their folders."""
    found = {
        path.parent / name: run for path in root.rglob(FILE) for name, run in read(path).items()
    }
    found |= {path.parent: Result.read(path) for path in root.rglob(results.FILE)}
    return [found[folder] for folder in sorted(found)]


def pack(root: Path) -> int:
    """Moves each result.json under `root` into a pack, and returns their number.

    A file is removed only once its pack is on disk.
    """
    loose = defaultdict(list)
    for path in sorted(root.rglob(results.FILE)):
        if below := len(path.relative_to(root).parts) - 1:
            loose[path.parents[min(below, _DEPTH)]].append(path)
    for home, paths in loose.items():
        runs = read(home / FILE) if (home / FILE).exists() else {}
        runs |= {path.parent.relative_to(home).as_posix(): Result.read(path) for path in paths}
        rows = [{"folder": name, **runs[name].encode()} for name in sorted(runs)]
        files.write_json(home / FILE, {"format_version": VERSION, "runs": rows})
        for path in paths:
            _remove(path, home)
    return sum(map(len, loose.values()))


def _remove(result: Path, home: Path) -> None:
    """With the folders that this leaves empty."""
    result.unlink()
    result.with_name(".lock").unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        for folder in result.parents[: result.parents.index(home)]:
            folder.rmdir()
