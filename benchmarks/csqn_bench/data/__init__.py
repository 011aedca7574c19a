"""The data sets, from a folder in their official formats or as Keras-style .npz files."""

from __future__ import annotations

import functools
import gzip
import pickle
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..errors import BenchError
from . import folders, official
from .imageset import Arrays, DamagedFile, ImageSet, read_npz

__all__ = ["SOURCES", "ImageSet", "load"]


@dataclass(frozen=True)
class Source:
    shape: tuple[int, int, int]
    classes: int
    whole: tuple[int, int]
    """The sizes of the official training and test sets."""
    paths: tuple[str, ...]
    """Where the official files may lie under the data folder."""
    read: Callable[[Path], Arrays]
    download: Callable[[Path], None]


_GREY, _COLOUR = (1, 28, 28), (3, 32, 32)
_fetch = official.downloader

SOURCES = {
    "mnist": Source(_GREY, 10, (60000, 10000), ("MNIST/raw",), official.read_idx, _fetch("MNIST")),
    "fashion-mnist": Source(
        _GREY, 10, (60000, 10000), ("FashionMNIST/raw",), official.read_idx, _fetch("FashionMNIST")
    ),
    "cifar10": Source(
        _COLOUR,
        10,
        (50000, 10000),
        ("cifar-10-batches-py", "cifar-10-python.tar.gz"),
        official.read_cifar10,
        _fetch("CIFAR10"),
    ),
    "cifar100": Source(
        _COLOUR,
        100,
        (50000, 10000),
        ("cifar-100-python", "cifar-100-python.tar.gz"),
        official.read_cifar100,
        _fetch("CIFAR100"),
    ),
    "svhn": Source(
        _COLOUR, 10, (73257, 26032), ("train_32x32.mat",), official.read_svhn, _fetch("SVHN")
    ),
    "notmnist": Source(
        _GREY,
        10,
        (16852, 1872),
        ("notMNIST_small.tar.gz", "notMNIST_small"),
        folders.read_notmnist,
        folders.download_notmnist,
    ),
    "tiny-imagenet": Source(
        (3, 64, 64),
        200,
        (100000, 10000),
        ("tiny-imagenet-200.zip", "tiny-imagenet-200"),
        folders.read_tiny_imagenet,
        folders.download_tiny_imagenet,
    ),
}

_READ_ERRORS = (
    *(OSError, EOFError, ValueError, KeyError, zlib.error, pickle.UnpicklingError),
    *(gzip.BadGzipFile, tarfile.TarError, zipfile.BadZipFile),
)


def load(name: str, root: Path, download: bool = False) -> ImageSet:
    """Reads a set from `root`, which is written to only if `download` has to fetch it."""
    source = SOURCES[name]
    places = [root / path for path in (*source.paths, f"{name}.npz")]
    if download and not any(place.exists() for place in places):
        try:
            source.download(root)
        except (OSError, RuntimeError) as error:
            raise BenchError(f"downloading {name} into {root} failed: {error}") from error
    found = next((place for place in places if place.exists()), None)
    if found is None:
        raise BenchError(
            f"{name} is missing: there is no {' or '.join(map(str, places))}. "
            "Pass --download to fetch the official set, or point --data at its folder"
        )
    stamp = tuple(p.stat().st_mtime_ns for p in (found, *found.glob("*")))
    return _read(name, found.resolve(), stamp)


@functools.lru_cache(maxsize=len(SOURCES))
def _read(name: str, path: Path, stamp: tuple[int, ...]) -> ImageSet:
    source = SOURCES[name]
    try:
        arrays = read_npz(path) if path.suffix == ".npz" else source.read(path)
        return ImageSet.of(name, arrays, source.shape, source.classes, source.whole)
    except _READ_ERRORS as error:
        culprit = error.path if isinstance(error, DamagedFile) else path
        raise BenchError(
            f"{culprit} is truncated, missing or not {name}: {error}. "
            f"Remove {path} and pass --download to fetch the official set"
        ) from error
