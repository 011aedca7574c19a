"""The official formats of MNIST, Fashion-MNIST, CIFAR and SVHN.

torchvision downloads them. Reading is done here, because its classes unpack into the data folder,
which may be read-only, and refuse any file whose checksum differs, such as a recompressed one.
"""

from __future__ import annotations

import gzip
import io
import math
import pickle
import shutil
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .archives import members
from .imageset import Arrays, DamagedFile

_OWN_NAMES = {
    "MNIST": ("mnist",),
    "FashionMNIST": ("fashionmnist",),
    "CIFAR10": ("cifar-10-",),
    "CIFAR100": ("cifar-100-",),
    "SVHN": ("train_32x32", "test_32x32"),
}


def downloader(dataset: str) -> Callable[[Path], None]:
    def download(root: Path) -> None:
        import torchvision

        parts = [{"split": "train"}, {"split": "test"}] if dataset == "SVHN" else [{}]
        before = set(root.glob("*"))
        try:
            for part in parts:
                getattr(torchvision.datasets, dataset)(str(root), download=True, **part)
        except BaseException:
            # What a failed try leaves would be taken for the set, and block the next.
            for path in set(root.glob("*")) - before:
                if path.name.lower().startswith(_OWN_NAMES[dataset]):
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
            raise

    return download


def read_idx(folder: Path) -> Arrays:
    kinds = ("images-idx3", "labels-idx1")
    x, y, x_test, y_test = (
        _idx(folder / f"{p}-{k}-ubyte") for p in ("train", "t10k") for k in kinds
    )
    return Arrays(x, y, x_test, y_test)


def read_cifar10(path: Path) -> Arrays:
    return _cifar(path, [f"data_batch_{i}" for i in range(1, 6)], "test_batch", "labels")


def read_cifar100(path: Path) -> Arrays:
    return _cifar(path, ["train"], "test", "fine_labels")


def read_svhn(train: Path) -> Arrays:
    return Arrays(*_svhn(train), *_svhn(train.with_name("test_32x32.mat")))


def _idx(path: Path) -> np.ndarray:
    path = path if path.exists() else path.with_name(path.name + ".gz")
    try:
        raw = path.read_bytes()
        raw = gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw
        if raw[:3] != b"\0\0\x08" or len(raw) < 4:
            raise ValueError("it is not an IDX file of bytes")
        shape = np.frombuffer(raw, ">u4", raw[3], 4).tolist()
        values = np.frombuffer(raw, np.uint8, offset=4 + 4 * raw[3])
        if len(values) != math.prod(shape):
            raise ValueError(f"it holds {len(values)} of {math.prod(shape)} bytes")
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise DamagedFile(path, error) from error
    return values.reshape(shape)


def _cifar(path: Path, train: Sequence[str], test: str, key: str) -> Arrays:
    raw = {name.name: read() for name, read in members(path) if name.name in (*train, test)}

    def part(name: str) -> tuple[np.ndarray, np.ndarray]:
        try:
            batch = _ArrayUnpickler(io.BytesIO(raw[name]), encoding="latin1").load()
            return batch["data"].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), np.array(batch[key])
        except (KeyError, EOFError, ValueError, pickle.UnpicklingError) as error:
            raise DamagedFile(path / name, repr(error)) from error

    images, labels = zip(*map(part, train), strict=True)
    return Arrays(np.concatenate(images), np.concatenate(labels), *part(test))


def _svhn(path: Path) -> tuple[np.ndarray, np.ndarray]:
    import scipy.io

    try:
        content = scipy.io.loadmat(str(path))
        return content["X"].transpose(3, 0, 1, 2), content["y"] % 10  # the digit 0 has label 10
    except (
        OSError,
        KeyError,
        ValueError,
        IndexError,
        zlib.error,
        scipy.io.matlab.MatReadError,
    ) as error:
        raise DamagedFile(path, error) from error


class _ArrayUnpickler(pickle.Unpickler):
    """CIFAR is pickled. This builds arrays, and runs no other code that a file may name."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("_codecs", "encode"):
            return super().find_class(module, name)
        if module.partition(".")[0] == "numpy":
            if name == "_reconstruct":
                return np.zeros(0).__reduce__()[0]
            if name in ("ndarray", "dtype"):
                return getattr(np, name)
        raise pickle.UnpicklingError(f"it names {module}.{name}, which no CIFAR file does")
