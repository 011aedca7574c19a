import functools
import hashlib
import http.server
import os
import pickle
import shutil
import threading

import numpy as np
import pytest
import torch
import torchvision

from bench.formats import WRITERS, pack
from csqn_bench import data, scenarios
from csqn_bench.configure import configure
from csqn_bench.data import folders
from csqn_bench.errors import BenchError

ARCHIVES = {
    "cifar10": ("cifar-10-batches-py", "cifar-10-python.tar.gz"),
    "cifar100": ("cifar-100-python", "cifar-100-python.tar.gz"),
    "notmnist": ("notMNIST_small", "notMNIST_small.tar.gz"),
    "tiny-imagenet": ("tiny-imagenet-200", "tiny-imagenet-200.zip"),
}


def assert_holds(images, arrays):
    for split, x, y in ((images.train, *arrays[:2]), (images.test, *arrays[2:4])):
        assert np.array_equal(split.images.permute(0, 2, 3, 1).squeeze(3), x)
        assert np.array_equal(split.labels, y)
    assert (images.skipped, images.whole) == (arrays.skipped, False)


def write_packed(name, root):
    arrays = WRITERS[name](root)
    pack(root / ARCHIVES[name][0], ARCHIVES[name][1])
    return arrays


@pytest.mark.parametrize("name", WRITERS)
def test_official_format(name, tmp_path):
    arrays = WRITERS[name](tmp_path)
    assert_holds(data.load(name, tmp_path), arrays)


@pytest.mark.parametrize("name", ARCHIVES)
def test_an_archive_is_read_in_place(name, tmp_path):
    arrays = write_packed(name, tmp_path)
    assert_holds(data.load(name, tmp_path), arrays)
    assert os.listdir(tmp_path) == [ARCHIVES[name][1]]


@pytest.mark.parametrize("name", ["mnist", "cifar10", "cifar100", "svhn"])
def test_torchvision_reads_the_same_from_these_files(name, root, monkeypatch):
    kind = getattr(torchvision.datasets, name.upper())
    monkeypatch.setattr(kind, "_check_integrity", lambda self: True, raising=False)
    monkeypatch.setattr(kind, "_load_meta", lambda self: None, raising=False)
    ours = data.load(name, root).train
    for (image, label), x, y in zip(kind(root), ours.images, ours.labels, strict=True):
        assert np.array_equal(image, x.permute(1, 2, 0).squeeze(2)) and label == y


def test_npz_with_labels_in_a_column(tmp_path):
    arrays = WRITERS["cifar10"](tmp_path / "elsewhere")
    np.savez(tmp_path / "cifar10.npz", **arrays._replace(y_train=arrays.y_train[:, None])._asdict())
    assert_holds(data.load("cifar10", tmp_path), arrays)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_files_as_windows_saves_them(encoding, tmp_path):
    arrays = WRITERS["tiny-imagenet"](tmp_path)
    for name in ("wnids.txt", "val/val_annotations.txt"):
        path = tmp_path / "tiny-imagenet-200" / name
        path.write_bytes((path.read_text() + "\n\n").replace("\n", " \r\n").encode(encoding))
    assert_holds(data.load("tiny-imagenet", tmp_path), arrays)


@pytest.mark.parametrize("name", WRITERS)
def test_a_missing_set_says_where_it_belongs_and_how_to_get_it(name, tmp_path):
    with pytest.raises(BenchError, match=f"{name}.npz.*--download"):
        data.load(name, tmp_path)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.95])
@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("mnist", "MNIST/raw/t10k-labels-idx1-ubyte"),
        ("fashion-mnist", "FashionMNIST/raw/train-images-idx3-ubyte.gz"),
        ("cifar10", "cifar-10-batches-py/data_batch_3"),
        ("svhn", "test_32x32.mat"),
        ("cifar10", "cifar10.npz"),
        *((name, archive) for name, (_, archive) in ARCHIVES.items()),
    ],
)
def test_a_truncated_file_is_named(name, file, share, tmp_path):
    path = tmp_path / file
    if path.suffix == ".npz":
        np.savez(path, **WRITERS[name](tmp_path / "elsewhere")._asdict())
    else:
        write_packed(name, tmp_path) if file.endswith((".zip", "tar.gz")) else WRITERS[name](
            tmp_path
        )
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(BenchError, match=f"{path.name} is truncated.*--download"):
        data.load(name, tmp_path)


def test_one_array_under_the_name_of_an_archive_is_named(tmp_path):
    with (tmp_path / "mnist.npz").open("wb") as stream:
        np.save(stream, np.zeros((4, 28, 28), np.uint8))
    with pytest.raises(BenchError, match=r"mnist\.npz is truncated, missing or not mnist"):
        data.load("mnist", tmp_path)


def test_a_cifar_pickle_runs_no_code(tmp_path):
    WRITERS["cifar10"](tmp_path)
    (tmp_path / "cifar-10-batches-py/test_batch").write_bytes(pickle.dumps(os.getcwd))
    with pytest.raises(BenchError, match="getcwd, which no CIFAR file does"):
        data.load("cifar10", tmp_path)


def test_download_from_a_local_server(tmp_path, monkeypatch):
    arrays = write_packed("notmnist", tmp_path / "served")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/notMNIST_small.tar.gz"
        monkeypatch.setattr(folders, "NOTMNIST_URL", url + ".gone")
        with pytest.raises(BenchError, match=r"downloading notmnist.*404"):
            data.load("notmnist", tmp_path / "data", download=True)
        assert not os.listdir(tmp_path / "data")
        monkeypatch.setattr(folders, "NOTMNIST_URL", url)
        assert_holds(data.load("notmnist", tmp_path / "data", download=True), arrays)
        server.shutdown()


@pytest.mark.parametrize("name", ["mnist", "fashion-mnist", "cifar10", "cifar100", "svhn"])
def test_torchvision_is_asked_to_download_its_sets(name, tmp_path, monkeypatch):
    def fetch(root, download, **_):
        assert (root, download) == (str(tmp_path), True)
        WRITERS[name](tmp_path)

    kind = "FashionMNIST" if name == "fashion-mnist" else name.upper()
    monkeypatch.setattr(torchvision.datasets, kind, fetch)
    assert len(data.load(name, tmp_path, download=True).train)


def test_rotation_follows_normalization_and_fills_with_zero(root):
    task = scenarios.build(configure("rotated-mnist", "ewc"), root).tasks[7]
    expected = [
        torchvision.transforms.functional.rotate((image / 255 - 0.1307) / 0.3081, 35.0)
        for image in task.test.images
    ]
    assert torch.equal(x := task.test.load(torch.device("cpu")).x, torch.stack(expected))
    assert not x[..., 0, 0].any()


def test_split_cifar_has_the_papers_tasks_and_disjoint_splits(root):
    tasks = scenarios.build(configure("split-cifar", "ewc"), root).tasks
    assert [task.head for task in tasks] == list(range(11))
    whole = data.load("cifar100", root)
    assert torch.equal(tasks[3].test.images, whole.test.images[20:30])
    assert tasks[3].test.labels.tolist() == list(range(10))
    seen = torch.cat([tasks[3].train.images, tasks[3].validation.images])
    assert len(seen.unique(dim=0)) == len(seen) == 20


def test_a_failed_download_leaves_nothing_in_the_way(tmp_path, monkeypatch):
    def fails(root, **_):
        (tmp_path / "MNIST" / "raw").mkdir(parents=True)
        raise RuntimeError("503")

    def cut_short(url, folder, name):
        (tmp_path / folder / name).write_bytes(b"PK" * 50)

    monkeypatch.setattr(torchvision.datasets, "MNIST", fails)
    monkeypatch.setattr(torchvision.datasets.utils, "download_url", cut_short)
    for name in ("mnist", "tiny-imagenet", "notmnist"):
        with pytest.raises(BenchError, match=f"downloading {name}"):
            data.load(name, tmp_path, download=True)
        assert not os.listdir(tmp_path)


def test_tiny_imagenet_is_kept_only_with_its_checksum(tmp_path, monkeypatch):
    arrays = write_packed("tiny-imagenet", tmp_path / "served")
    served = tmp_path / "served" / "tiny-imagenet-200.zip"
    monkeypatch.setattr(
        torchvision.datasets.utils,
        "download_url",
        lambda url, folder, name: shutil.copy(served, folder),
    )
    with pytest.raises(BenchError, match="not the published file"):
        data.load("tiny-imagenet", tmp_path / "data", download=True)
    assert not os.listdir(tmp_path / "data")
    monkeypatch.setattr(folders, "TINY_IMAGENET_MD5", hashlib.md5(served.read_bytes()).hexdigest())
    assert_holds(data.load("tiny-imagenet", tmp_path / "data", download=True), arrays)
