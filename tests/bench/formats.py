"""Writes small sets of random images in the official formats."""

import gzip
import io
import pickle
import shutil
import tarfile

import numpy as np
import scipy.io
from PIL import Image

from csqn_bench.data.imageset import Arrays


def random_arrays(shape, classes, train, test):
    """Every class occurs equally often."""
    rng = np.random.default_rng(classes + train)
    x, x_test = (rng.integers(256, size=(n, *shape), dtype=np.uint8) for n in (train, test))
    return Arrays(x, np.arange(train) % classes, x_test, np.arange(test) % classes)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def encoded(image):
    """Lossless, whatever name the file gets."""
    Image.fromarray(image).save(stream := io.BytesIO(), "PNG")
    return stream.getvalue()


def write_idx(root, name="MNIST", compress=False):
    arrays = random_arrays((28, 28), 10, 48, 10)
    files = [f"{p}-{k}-ubyte" for p in ("train", "t10k") for k in ("images-idx3", "labels-idx1")]
    for file, array in zip(files, arrays, strict=False):
        raw = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
        raw += array.astype(np.uint8).tobytes()
        path = root / name / "raw" / (file + ".gz" * compress)
        write(path, gzip.compress(raw) if compress else raw)
    return arrays


def write_cifar(root, classes):
    arrays = random_arrays((32, 32, 3), classes, classes * 2, classes)
    folder, key, train, test = {
        10: (
            "cifar-10-batches-py",
            "labels",
            [f"data_batch_{i + 1}" for i in range(5)],
            "test_batch",
        ),
        100: ("cifar-100-python", "fine_labels", ["train"], "test"),
    }[classes]
    parts = zip(train, *(np.array_split(a, len(train)) for a in arrays[:2]), strict=True)
    for name, x, y in [*parts, (test, *arrays[2:4])]:
        batch = {"data": x.transpose(0, 3, 1, 2).reshape(len(x), -1), key: y.tolist()}
        write(root / folder / name, pickle.dumps(batch, protocol=2))
    return arrays


def write_svhn(root):
    arrays = random_arrays((32, 32, 3), 10, 30, 10)
    for name, x, y in (("train", *arrays[:2]), ("test", *arrays[2:4])):
        content = {"X": x.transpose(1, 2, 3, 0), "y": np.where(y, y, 10)[:, None]}
        scipy.io.savemat(root / f"{name}_32x32.mat", content)
    return arrays


def write_notmnist(root):
    """With one empty image and two stray files."""
    x, y = random_arrays((28, 28), 10, 40, 1)[0], np.arange(40) // 4
    folder = root / "notMNIST_small"
    for i, (image, label) in enumerate(zip(x, y, strict=True)):
        write(folder / "ABCDEFGHIJ"[label] / f"{i:02}.png", encoded(image))
    for name in ("A/empty.png", ".DS_Store", "B/._00.png"):
        write(folder / name, b"")
    test = np.arange(40) % 10 == 9
    return Arrays(x[~test], y[~test], x[test], y[test], 3)


def write_tiny_imagenet(root):
    """With unsorted ids and one grey image."""
    x, y, x_test, y_test, _ = random_arrays((64, 64, 3), 40, 40, 40)
    x[0] = x[0, ..., :1]
    folder, ids = root / "tiny-imagenet-200", [f"n{i:08}" for i in range(40)]
    write(folder / "wnids.txt", "\n".join(reversed(ids)).encode())
    write(folder / "words.txt", b"")
    for i, wnid in enumerate(ids):
        write(folder / f"train/{wnid}/images/{wnid}_0.JPEG", encoded(x[i] if i else x[0, ..., 0]))
        write(folder / f"train/{wnid}/{wnid}_boxes.txt", b"")
        write(folder / f"val/images/val_{i:02}.JPEG", encoded(x_test[i]))
    lines = (f"val_{i:02}.JPEG\t{wnid}\t0\t0\t63\t63\n" for i, wnid in enumerate(ids))
    write(folder / "val/val_annotations.txt", "".join(lines).encode())
    return Arrays(x, y, x_test, y_test)


def pack(folder, name):
    """Replaces a folder with the archive that it is published in."""
    if name.endswith(".zip"):
        shutil.make_archive(folder.with_name(name[:-4]), "zip", folder.parent, folder.name)
    else:
        with tarfile.open(folder.with_name(name), "w:gz") as archive:
            archive.add(folder, folder.name)
    shutil.rmtree(folder)


WRITERS = {
    "mnist": write_idx,
    "fashion-mnist": lambda root: write_idx(root, "FashionMNIST", compress=True),
    "cifar10": lambda root: write_cifar(root, 10),
    "cifar100": lambda root: write_cifar(root, 100),
    "svhn": write_svhn,
    "notmnist": write_notmnist,
    "tiny-imagenet": write_tiny_imagenet,
}
