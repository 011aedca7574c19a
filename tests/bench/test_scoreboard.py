"""The scoreboard of `csqn-bench pretrained`, on tiny models and made-up texts."""

import argparse
import csv
import json
import shutil

import pytest
import timm
import torch
import torch.nn.functional as F
import transformers
from accelerate.state import AcceleratorState
from hypothesis import given
from hypothesis import strategies as st

import tiny
from csqn_bench.cli import main
from csqn_bench.errors import BenchError
from csqn_bench.scoreboard import (
    chat,
    gsm8k,
    ifeval,
    instructions,
    intents,
    language,
    methods,
    packing,
    pictures,
    report,
    storing,
    svhn,
    texts,
)
from csqn_bench.scoreboard.scenario import Scenario, Score
from support import FIXTURES, assert_near, flat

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
    row = {"answer": "w1 <<1=1>>w2\n#### w3"}
    row |= {"instruction_id_list": ["keywords:existence"], "kwargs": [{"keywords": ["w2"]}]}
    rows = [row | dict.fromkeys(("question", "prompt", "text"), p[0]) for p in pairs]
    for name in (
        "gsm8k-train",
        "gsm8k-test",
        "ifeval",
        "ifeval-prompts",
        "arc-easy-validation",
        "lambada",
    ):
        (folder / f"{name}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    yield folder.parent
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.fixture
def run(data, tmp_path, monkeypatch):
    def run_points(scenario, model, *points, flags=(), steps=4):
        usual = f"--data={data}", f"--out={tmp_path}", f"--model={model}", "--eval-samples=8"
        given = *usual, *flags, f"--steps={steps}", "--points", *points
        assert main(["pretrained", scenario, *given]) == 0
        return {(r["method"], r["setting"]): r for r in storing.read_rows(tmp_path / storing.FILE)}

    monkeypatch.setattr("csqn_ext.integrations.own_samples.MOST_SAMPLES", 8)
    monkeypatch.setattr(language, "SAMPLES", 8)
    return run_points


def test_chat_and_nothing_runs_twice(run, tmp_path, monkeypatch):
    points = "base", "lora:1", "osf:0.5", "distill-less:1", "protect"
    rows = run("chat", model := tiny.chat_model(tmp_path / "model"), *points)
    assert len(rows) == 8 and rows["protect", ""]["strength"] > 0
    assert all(len(row["answers"]) == 2 and len(row["scores"]) == 2 for row in rows.values())
    monkeypatch.setattr(methods, "fine_tune", pytest.fail)
    assert run("chat", model, *points) == rows
    for picture in ("scoreboard.png", "time.png"):
        assert (tmp_path / picture).stat().st_size > 10_000


@pytest.fixture
def without_downloads(tmp_path, monkeypatch):
    """lm-eval downloads NLTK's data unless it finds the folder. The tests' rules do not read it."""
    import nltk

    (tmp_path / "nltk" / "tokenizers" / "punkt_tab").mkdir(parents=True)
    monkeypatch.setattr(nltk.data, "path", [str(tmp_path / "nltk")])


@pytest.mark.usefixtures("without_downloads")
def test_gsm8k_is_learned_and_judged_by_ifevals_rules(run, data, tmp_path, monkeypatch):
    monkeypatch.setattr(instructions, "ANSWER_TOKENS", 8)
    monkeypatch.setattr(gsm8k.WordProblems, "rate", 0.02)
    assert gsm8k._problems(data, "test")[0][1] == "w1 w2\n#### w3"
    model = tiny.chat_model(tmp_path / "model")
    rows = run("gsm8k", model, "base", "finetune:1", flags=("--batch-size=8",), steps=30)
    base, tuned = ({key: mean for key, (mean, _) in row["scores"].items()} for row in rows.values())
    assert tuned["GSM8K, loss"] < base["GSM8K, loss"] / 4
    for name in ("IFEval's rules, %", "IFEval's prompts, %", "ended turns, %"):
        assert tuned[name] == 100
    assert base["IFEval's rules, %"] < 100


@pytest.mark.usefixtures("without_downloads")
def test_a_model_that_answers_with_labels_fails_ifeval(run, tmp_path, monkeypatch):
    monkeypatch.setattr(instructions, "ANSWER_TOKENS", 8)
    monkeypatch.setattr(intents.Intents, "rate", 0.02)
    rows = run("intents", tiny.chat_model(tmp_path / "model"), "finetune:1", steps=30)
    scores = {key: mean for key, (mean, _) in rows["finetune", "rate=1"]["scores"].items()}
    assert scores["Banking77, %"] > 0
    assert scores["broken answers, %"] == 100 and scores["IFEval's rules, %"] == 0


@pytest.mark.usefixtures("without_downloads")
def test_ifeval_judges_each_rule_and_refuses_what_it_cannot_judge(data):
    rules = ["punctuation:no_comma", "length_constraints:number_words"]
    prompt = ifeval.Prompt("Say it.", rules, [{}, {"relation": "at least", "num_words": 3}])
    answers = ["One two three", "One, two three", "One", ""]
    wanted = [[True, True], [False, True], [True, False], [False, False]]
    assert ifeval.followed(4 * [prompt], answers) == wanted
    for names, message in (
        (["no:such_rule"], "cannot read the rules"),
        (None, "cannot read the rules"),
        ([], "has no rules"),
        (["change_case:capital_word_frequency"], "punkt_tab"),
    ):
        record = {"prompt": "Say it.", "instruction_id_list": names, "kwargs": [{}]}
        (data / "text" / ifeval.FILE).write_text(json.dumps(record))
        with pytest.raises(BenchError, match=message):
            ifeval.read(data)


def test_fresh_distillation_gets_a_new_quarter_batch_at_each_step(run, tmp_path, monkeypatch):
    old_outputs, trained_on = chat.Chat.old_outputs, []

    def watched(scenario, model, batch):
        if torch.is_grad_enabled():
            trained_on.extend(map(tuple, batch["input_ids"].tolist()))
            assert len(batch["input_ids"]) == 2
        return old_outputs(scenario, model, batch)

    monkeypatch.setattr(chat.Chat, "old_outputs", watched)
    run("chat", tiny.chat_model(tmp_path / "model"), "distill-fresh:1", flags=("--seeds", "0", "1"))
    assert len(set(trained_on)) == len(trained_on) == 2 * 4 * 2


@pytest.mark.parametrize(
    ("scenario", "make"), [("chat", tiny.chat_model), ("embeddings", tiny.encoder)]
)
def test_validation_data_chooses_the_setting_that_gets_all_seeds(
    scenario, make, run, tmp_path, monkeypatch
):
    monkeypatch.setattr(Scenario, "blends", ())
    flags = "--seeds", "0", "1"
    run(scenario, model := make(tmp_path / "model"), "lora:3")
    run(scenario, model, "lora:best", flags=flags)
    *grid, repeated = storing.read_rows(tmp_path / storing.FILE)
    assert [row["seed"] for row in grid] == [0, 0, 0] and repeated["seed"] == 1
    assert all(row["validation"].keys() == row["scores"].keys() for row in grid)
    best = max(grid, key=lambda row: report.merit(row, list(row["scores"])))
    assert repeated["setting"] == best["setting"]
    assert f"{repeated['setting']}, chosen" in (tmp_path / "scoreboard.md").read_text()
    monkeypatch.setattr(methods, "fine_tune", pytest.fail)
    run(scenario, model, "lora:best", flags=flags)


def test_validation_shares_no_item_with_the_test(data, tmp_path):
    flags = {"steps": 1, "eval_samples": 8, "packed": False, "data": data}
    arguments = argparse.Namespace(model=tiny.chat_model(tmp_path), **flags)
    scenario = chat.Chat(arguments, torch.device("cpu"))
    validation = scenario.for_validation()
    assert not set(scenario.to_test(range(20), 9)) & set(validation.to_test(range(20), 9))
    with pytest.raises(BenchError, match="no data for validation"):
        validation.to_test(range(8), 9)
    with pytest.raises(BenchError, match="too little data"):
        scenario.to_test(range(1), 9)


@pytest.mark.parametrize(
    ("scores", "wanted"),
    [
        ({"new, %": 80, "broken answers, %": 5, "other, %": 50}, 75),
        ({"new, loss": 4.0, "old, loss": 3.5}, -750),
        ({"new, loss": 0.5, "old, %": 30}, -20),
    ],
)
def test_the_merit_of_a_setting(scores, wanted):
    row = {"validation": {name: (scores[name], 1) for name in scores}}
    assert report.merit(row, list(scores)[:2]) == wanted


@pytest.mark.parametrize(
    ("scenario", "make"), [("chat", tiny.chat_model), ("embeddings", tiny.encoder)]
)
def test_packed_batches_give_the_same_scores(scenario, make, run, tmp_path):
    plain = run(scenario, model := make(tmp_path / "model"), "finetune:3")
    (tmp_path / storing.FILE).unlink()
    packed = run(scenario, model, "finetune:3", flags=("--packed",))
    assert packed["finetune", "rate=3"]["scores"] == plain["finetune", "rate=3"]["scores"]


_TOKENS = st.lists(st.integers(1, 3), min_size=1, max_size=4)


@given(st.lists(st.tuples(_TOKENS, _TOKENS), min_size=1, max_size=5))
def test_a_packed_batch_has_the_loss_and_gradient_of_its_texts(samples):
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(**tiny.SIZES)).double()
    alone = 0
    for prompt, answer in samples:
        logits = model(torch.tensor([prompt + answer])).logits[0, len(prompt) - 1 : -1]
        alone += F.cross_entropy(logits, torch.tensor(answer), reduction="sum")
    alone /= sum(len(answer) for _, answer in samples)
    together = model(**packing.packed(samples)).loss
    assert together.item() == pytest.approx(alone.item(), rel=1e-5)
    gradients = (torch.autograd.grad(loss, [*model.parameters()]) for loss in (together, alone))
    assert_near(*map(flat, gradients), 1e-4)


def test_packing_is_refused_if_it_changes_the_predictions(data, tmp_path, monkeypatch, capsys):
    def unmasked(samples):
        return packing.packed(samples) | {"attention_mask": None}

    monkeypatch.setattr(language, "packed", unmasked)
    flags = f"--model={tiny.chat_model(tmp_path)}", f"--out={tmp_path}", f"--data={data}"
    assert main(["pretrained", "chat", "--packed", *flags]) == 1
    assert "--packed changes the predictions" in capsys.readouterr().err


def test_blends_lie_between_the_base_and_the_fine_tune(run, tmp_path):
    rows = run("german", tiny.chat_model(tmp_path / "model"), "base", "finetune:1", "curvature")
    blends = [("blend", f"share={share}") for share in (0.3, 0.5, 0.7)]
    order = [("base", ""), *blends, ("finetune", "rate=1")]
    losses = [rows[key]["scores"]["German, loss"][0] for key in order]
    assert losses == sorted(set(losses), reverse=True)


def test_embeddings(run, tmp_path):
    rows = run("embeddings", tiny.encoder(tmp_path / "model"), "lora:3", "distill:1", "protect")
    assert [row["strength"] is not None for row in rows.values()] == [False, False, True]


@pytest.mark.parametrize(
    ("scenario", "make"), [("chat", tiny.chat_model), ("embeddings", tiny.encoder)]
)
def test_a_repair_starts_from_the_plain_fine_tune(scenario, make, run, tmp_path, monkeypatch):
    monkeypatch.setattr(language, "REPAIR_TEXTS", 8)
    monkeypatch.setattr(Scenario, "blends", (0.3,))
    plain = "lora" if scenario == "chat" else "finetune"
    alone = run(scenario, model := make(tmp_path / "model"), f"{plain}:1")
    (tmp_path / storing.FILE).unlink()
    rows = run(scenario, model, "repair:100")
    row = rows.pop(("repair", "firmness=100"))
    assert {key: rows[key]["scores"] for key in rows} == {
        key: alone[key]["scores"] for key in alone
    }
    assert row["scores_before"] == rows[plain, "rate=1"]["scores"]
    assert row["repair"]["weight"] > 0
    assert row["repair"]["old_after"] < row["repair"]["old_before"] / 2
    assert ", from " in (tmp_path / "scoreboard.md").read_text()


def test_a_scoreboard_goes_on_with_the_same_data_however_saved_and_no_other(
    run, data, tmp_path, capsys
):
    run("embeddings", model := tiny.encoder(tmp_path / "model"), "base")
    path = data / "text" / "banking77-train.csv"
    content = path.read_text()
    path.write_text(content.replace(",", ";"), "utf-16")
    assert len(run("embeddings", model, "base", flags=("--seeds", "1"))) == 1
    before = storing.read_rows(tmp_path / storing.FILE)
    path.write_text(content.replace("w1 ", "w2 "))
    with pytest.raises(AssertionError):
        run("embeddings", model, "base", flags=("--seeds", "2"))
    assert "runs on other data" in capsys.readouterr().err
    assert storing.read_rows(tmp_path / storing.FILE) == before and len(before) == 2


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
    "content",
    [
        "a b,c,1\nd,e,2\n",
        "a\N{NO-BREAK SPACE}b,c,1,,\n,,,,\nd,e,2,,\n",
        "sep=;\na b;c;1\nd;e;2\n",
        "My pairs,,\n\nid,Score,sentence1,sentence2\n7,1,a b,c\n8,2,d,e\n",
    ],
)
def test_titles_headers_and_other_columns_change_nothing(content, data):
    (data / "text" / "pairs.csv").write_text(content, "utf-8")
    assert texts.sentence_pairs(data, "pairs.csv") == [("a b", "c", 1), ("d", "e", 2)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,1\nc,d,NaN\n", "line 2: a score must be from 0 to 5; got 'NaN'"),
        ("a,b,1\nc,d,2\nTotal,,3\n", "line 3: the sentence2 is missing"),
        ("a,b,\nc,d,1\ne,f,2\n", "line 1: the score is missing"),
        ("a,b,1\nc,d,2\ne,f, too,3\n", "line 3: 4 cells"),
        ("sentence1,sentence2,score\n", "no rows"),
        ("a,1\nb,2\n", "with the columns"),
    ],
)
def test_a_damaged_table_is_refused_with_its_line(content, message, data):
    (data / "text" / "pairs.csv").write_text(content)
    with pytest.raises(BenchError, match=message):
        texts.sentence_pairs(data, "pairs.csv")


@pytest.mark.parametrize(("usual", "odd"), [("utf-8", "cp1252"), ("cp1252", "utf-8")])
@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_rows_in_two_encodings_are_both_read(usual, odd, mark, data):
    row = "Ein Mädchen,„sehr groß“,4\n"
    (data / "text" / "pairs.csv").write_bytes(mark + 9 * row.encode(usual) + "Öl,ä,1".encode(odd))
    wanted = 9 * [("Ein Mädchen", "„sehr groß“", 4)] + [("Öl", "ä", 1)]
    assert texts.sentence_pairs(data, "pairs.csv") == wanted


def test_a_record_without_its_text_is_refused(data):
    (data / "text" / "prompts.jsonl").write_text('{"prompt": "a"}\n\n{"prompt": null}')
    with pytest.raises(BenchError, match="line 3: prompt must be a text"):
        texts.records(data, "prompts.jsonl", "prompt")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--points", "osf"], "one of"),
        (["--points", "base:3"], "cannot take"),
        (["--data=nowhere"], "where to get it"),
    ],
)
def test_mistakes_are_messages(flags, message, tmp_path, capsys):
    given = f"--model={tiny.chat_model(tmp_path)}", f"--out={tmp_path}", *flags
    assert main(["pretrained", "german", *given]) == 1 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("learned", "good", "bad"),
    [("new, %", 90, 4), ("new, loss", 4, 90), ("new, loss", 4, float("nan"))],
)
def test_the_plot_names_a_run_that_learned_nothing(learned, good, bad, monkeypatch):
    runs = [("base", "", 5, 80), ("lora", "rate=1", good, 70), ("lora", "rate=3", bad, 0)]
    rows = [
        {"method": method, "setting": setting, "scores": {learned: (new, 1), "old, %": (old, 1)}}
        for method, setting, new, old in runs
    ]
    saved = []
    monkeypatch.setattr(pictures.plots, "save", lambda canvas, _: saved.append(canvas))
    pictures.against_learning(rows, "a model", None)
    untrained, lora = saved[0].axes[0].lines
    assert set(untrained.get_ydata()) == {80} and lora.get_xydata().tolist() == [[good, 70]]
    assert saved[0].get_suptitle().endswith("learned nothing: LoRA rate=3")


def test_the_intervals():
    assert Score.percent(torch.arange(100) < 50) == pytest.approx((50, 9.617), abs=1e-3)
    assert Score.of(torch.tensor([1.0, 3]), 2) == pytest.approx((4, 3.92))


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_scoreboard_opens(version):
    shown = report.table(storing.read_rows(FIXTURES / f"scoreboard-v{version}.json"))
    assert "| 41.2 ± 3.0 " in shown and "| 21.7 ± 2.6 " in shown
    assert "\n1. AMD EPYC, threads 1, bfloat16 autocast" in shown


def test_a_stored_scoreboard_with_a_repair_opens():
    rows = storing.read_rows(FIXTURES / "scoreboard-v3.json")
    assert rows[-1]["conditions"]["data_with_arc"] and "repair, s" in report.table(rows)


def test_a_chat_scoreboard_that_had_arc_goes_on_without_it(tmp_path):
    saved = json.loads((FIXTURES / "scoreboard-v3.json").read_text())
    (path := tmp_path / storing.FILE).write_text(json.dumps(saved))
    old = saved["rows"][-1]
    scores = {name: score for name, score in old["scores"].items() if "ARC" not in name}
    new = old | {"seed": 1, "scores": scores, "conditions": old["conditions"] | {"data": "other"}}
    *_, first, second = storing.add(path, saved["config"], [new])
    assert first["scores"] == old["scores"] != scores and second == new
    assert "ARC" in report.table([first]) and "ARC" not in report.table([first, second])


def test_a_stored_scoreboard_with_validation_opens():
    assert ", chosen" in report.table(storing.read_rows(FIXTURES / "scoreboard-v4.json"))


def test_a_scoreboard_of_version_1_goes_on_elsewhere_and_costs_are_not_mixed(tmp_path):
    shutil.copy(FIXTURES / "scoreboard-v1.json", path := tmp_path / storing.FILE)
    config = json.loads(path.read_text())["config"]
    del config["bfloat16"]
    old = storing.read_rows(path, config)
    scores = {"SVHN, %": [80.8, 2.5], "Tiny ImageNet, %": [1.5, 0.7]}
    new = old[1] | {"seed": 1, "scores": scores, "training_seconds": 500.0}
    new["conditions"] = new["conditions"] | {"bfloat16": False}
    storing.add(path, config, [new])
    assert storing.read_rows(path, config) == [*old, new]
    line = next(line for line in report.table([*old, new]).splitlines() if "Fine-tuning" in line)
    cells = [cell.strip() for cell in line.split("|")]
    assert cells[4] == "79.8 ± 2.5 (78.8 to 80.8)" and cells[-4:-1] == ["500", "1.6", "2"]
    with pytest.raises(BenchError, match="another scoreboard"):
        storing.read_rows(path, config | {"steps": 3})
