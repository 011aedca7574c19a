"""Packed runs count as the loose ones did."""

import json
import shutil

import pytest

from csqn_bench import packs, training
from csqn_bench.cli import main
from csqn_bench.errors import BenchError
from csqn_bench.results import Result
from support import FIXTURES, ROOT


def sweep(root, out, seeds):
    flags = "--preset=short --tasks=2 --train-samples=16 --eval-samples=8 --method=ewc --no-search"
    paths = f"--data={root}", f"--out={out}"
    assert main(["sweep", "rotated-mnist", *paths, *flags.split(), f"--seeds={seeds}"]) == 0
    return (out / "report.csv").read_bytes()


def test_a_sweep_skips_packed_runs_and_reports_both_forms(root, tmp_path, monkeypatch):
    loose = sweep(root, tmp_path, 2)
    assert main(["pack", str(tmp_path)]) == 0
    assert [p.name for p in (tmp_path / "rotated-mnist" / "short").iterdir()] == [packs.FILE]
    with monkeypatch.context() as patch:
        patch.setattr(training, "Experiment", pytest.fail)
        assert sweep(root, tmp_path, 2) == loose
    mixed = sweep(root, tmp_path, 3)
    assert [run.config.seed for run in packs.everything(tmp_path)] == [0, 1, 2]
    assert packs.pack(tmp_path) == 1
    assert sweep(root, tmp_path, 3) == mixed


def test_format_version_1_opens():
    assert packs.read(FIXTURES / "runs-v1.json") == {
        "seed-0": Result.read(FIXTURES / "result-v1.json")
    }


@pytest.mark.parametrize("runs", [None, [3], [{}], [{"folder": "a", "format_version": 1}]])
def test_a_damaged_pack_is_named_and_nothing_is_removed(runs, tmp_path):
    (tmp_path / packs.FILE).write_text(json.dumps({"format_version": 1, "runs": runs}))
    (tmp_path / "run").mkdir()
    shutil.copy(FIXTURES / "result-v1.json", loose := tmp_path / "run" / "result.json")
    with pytest.raises(BenchError, match=r"runs\.json is damaged"):
        packs.pack(tmp_path)
    assert loose.exists()


def test_the_published_runs_open():
    assert len(packs.everything(ROOT / "benchmarks" / "results")) > 250
