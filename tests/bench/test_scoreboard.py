"""The scoreboard of `csqn-bench pretrained`, on tiny models and made-up texts."""

import csv
import json
import shutil

import pytest
import timm
import torch
from accelerate.state import AcceleratorState

import tiny
from csqn_bench.cli import main
from csqn_bench.errors import BenchError
from csqn_bench.scoreboard import board, language, methods, svhn, texts
from csqn_bench.scoreboard.scenario import Score
from support import FIXTURES

pytestmark = pytest.mark.slow


@pytest.fixture
def data(tmp_path):
    (folder := tmp_path / "data" / "text").mkdir(parents=True)
    queries = [["text", "category"], *([tiny.sentence(i), f"w{i % 2}"] for i in range(64))]
    pairs = [[tiny.sentence(i, 30), tiny.sentence(i + i % 3), i % 5] for i in range(40)]
    tables = {"banking77-train": queries, "banking77-test": queries, "stsb-en-test": pairs}
    for name, rows in (tables | {"stsb-de-train": pairs[:20], "stsb-de-test": pairs[20:]}).items():
        with (folder / f"{name}.csv").open("w", newline="") as stream:
            csv.writer(stream).writerows(rows)
    row = {"choices": {"text": ["w1", "w2 w3"], "label": ["A", "B"]}, "answerKey": "A"}
    rows = [row | dict.fromkeys(("question", "prompt", "text"), p[0]) for p in pairs]
    for name in ("gsm8k-test", "ifeval-prompts", "arc-easy-validation", "lambada"):
        (folder / f"{name}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    yield folder.parent
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.fixture
def run(data, tmp_path, monkeypatch):
    def run_points(scenario, model, *points):
        flags = f"--data={data}", f"--out={tmp_path}", f"--model={model}", "--eval-samples=8"
        assert main(["pretrained", scenario, *flags, "--steps=4", "--points", *points]) == 0
        return {(r["method"], r["setting"]): r for r in board.read_rows(tmp_path / board.FILE)}

    monkeypatch.setattr("csqn_ext.integrations.transformers.SAMPLES", 8)
    monkeypatch.setattr(language, "SAMPLES", 8)
    return run_points


def test_chat_and_nothing_runs_twice(run, tmp_path, monkeypatch):
    points = "base", "lora:1", "osf:0.5", "distill-less:1", "protect"
    rows = run("chat", model := tiny.chat_model(tmp_path / "model"), *points)
    assert len(rows) == 8 and rows["protect", ""]["strength"] > 0
    assert all(len(row["answers"]) == 2 and len(row["scores"]) == 3 for row in rows.values())
    monkeypatch.setattr(methods, "fine_tune", pytest.fail)
    assert run("chat", model, *points) == rows


def test_blends_lie_between_the_base_and_the_fine_tune(run, tmp_path):
    rows = run("german", tiny.chat_model(tmp_path / "model"), "base", "finetune:1", "curvature")
    blends = [("blend", f"share={share}") for share in (0.3, 0.5, 0.7)]
    order = [("base", ""), *blends, ("finetune", "rate=1")]
    losses = [rows[key]["scores"]["German, loss"][0] for key in order]
    assert losses == sorted(set(losses), reverse=True)


def test_embeddings(run, tmp_path):
    rows = run("embeddings", tiny.encoder(tmp_path / "model"), "lora:3", "distill:1", "protect")
    assert [row["strength"] is not None for row in rows.values()] == [False, False, True]


def test_svhn(run, data, root, monkeypatch):
    shutil.copytree(root, data, dirs_exist_ok=True)
    with pytest.raises(BenchError, match="wnids"):
        svhn.imagenet_classes(data)
    (data / "tiny-imagenet-200").rename(data / "aside")
    (data / "tiny-imagenet-200").mkdir()
    (data / "tiny-imagenet-200" / "wnids.txt").write_text("n01629819\r\nn01443537", "utf-16")
    assert svhn.imagenet_classes(data) == [1, 25]
    shutil.rmtree(data / "tiny-imagenet-200"), (data / "aside").rename(data / "tiny-imagenet-200")
    monkeypatch.setattr(svhn, "imagenet_classes", lambda _: list(range(40)))
    monkeypatch.setattr(timm, "create_model", lambda *_, **__: tiny.resnet(40))
    assert run("svhn", "any", "protect")["protect", ""]["strength"] > 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_as_spreadsheets_save_it(encoding, data):
    content = 'Grüße;"a; b, c";2,5\r\n\r\nx;y;4\r\n'
    (data / "text" / "pairs.csv").write_bytes(content.encode(encoding))
    assert texts.sentence_pairs(data, "pairs.csv") == [("Grüße", "a; b, c", 2.5), ("x", "y", 4)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--points", "osf"], "one of"),
        (["--points", "protect:3"], "cannot take"),
        (["--data=nowhere"], "where to get it"),
    ],
)
def test_mistakes_are_messages(flags, message, tmp_path, capsys):
    given = f"--model={tiny.chat_model(tmp_path)}", f"--out={tmp_path}", *flags
    assert main(["pretrained", "german", *given]) == 1 and message in capsys.readouterr().err


def test_the_intervals():
    assert Score.percent(torch.arange(100) < 50) == pytest.approx((50, 9.617), abs=1e-3)
    assert Score.of(torch.tensor([1.0, 3]), 2) == pytest.approx((4, 3.92))


def test_format_version_1_opens():
    assert "| 41.2 ± 3.0 | 21.7 ± 2.6 " in board.table(
        board.read_rows(FIXTURES / "scoreboard-v1.json")
    )
