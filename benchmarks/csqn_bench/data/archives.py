"""The files of a folder, a .zip or a .tar.gz, read in place."""

from __future__ import annotations

import functools
import gzip
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath


def members(path: Path) -> Iterator[tuple[PurePosixPath, Callable[[], bytes]]]:
    """Each file's name, and a function that reads it before the next is taken."""
    if path.is_dir():
        for file in sorted(path.rglob("*")):
            if file.is_file():
                yield PurePosixPath(file.relative_to(path).as_posix()), file.read_bytes
    elif path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            for info in archive.infolist():
                if not info.is_dir():
                    name = PurePosixPath(info.filename.replace("\\", "/"))
                    yield name, functools.partial(archive.read, info)
    else:
        with gzip.open(path) as stream, tarfile.open(fileobj=stream, mode="r|") as tar:
            for member in tar:
                if member.isfile() and (content := tar.extractfile(member)) is not None:
                    yield PurePosixPath(member.name), content.read
            # tarfile takes a cut at a header for the end; gzip's own check does not.
            while stream.read(1 << 20):
                pass
