"""The manual's code runs, its links lead somewhere, and the README's figures were measured."""

import copy
import doctest
import json
import re
from statistics import fmean

import pytest

from csqn_ext import optimizer
from csqn_ext.paper.hvp import hessian
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("name", ["recipes", pytest.param("frameworks", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_the_code_on_a_page_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, scope = ROOT / "docs" / f"{name}.md", {"__name__": __name__}
    blocks = list(re.finditer(r"```python\n(.*?)```", text := page.read_text(), re.DOTALL))
    assert len(blocks) > 4
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that tracebacks show the line
        exec(compile(padding + block[1], page, "exec"), scope)


def test_the_tutorial_shows_what_it_says():
    page, scope = (ROOT / "docs" / "tutorial.md").read_text(), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), scope)
    old, new = (
        {name: scope["accuracy"](scope[name], scope[task]) for name in ("plain", "model", "tuned")}
        for task in ("old", "new")
    )
    assert old["plain"] < 0.7 and min(old["model"], old["tuned"], *new.values()) > 0.85


@pytest.mark.slow
def test_the_script_for_a_pretrained_model_runs_on_a_tiny_one(tmp_path, monkeypatch):
    import transformers

    class Bytes:
        bos_token_id = 0

        def __call__(self, text, verbose):
            return {"input_ids": [byte % 128 for byte in text.encode()]}

    sizes = {"vocab_size": 128, "n_embd": 8, "n_layer": 1, "n_head": 2}
    tiny = transformers.GPT2LMHeadModel(
        transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)
    )
    monkeypatch.setattr(transformers.AutoTokenizer, "from_pretrained", lambda _: Bytes())
    monkeypatch.setattr(
        transformers.AutoModelForCausalLM, "from_pretrained", lambda _: copy.deepcopy(tiny)
    )
    monkeypatch.chdir(tmp_path)
    trainer, script, lora = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "pretrained.md").read_text(), re.DOTALL
    )
    monkeypatch.setattr("csqn_ext.integrations.own_samples.MOST_SAMPLES", 16)
    exec(trainer, scope := {})
    assert scope["trainer"].state.log_history[-2]["csqn_penalty"] > 0
    exec(script, scope)
    assert 0 < scope["optimizer"].drift() < 0.04
    exec(lora, scope)
    assert scope["optimizer"].curvature.tasks == 1


def usual_runs(scenario):
    """The scoreboard's rows at the usual learning rate, or with no setting."""
    path = ROOT / "benchmarks" / "results" / scenario / "scoreboard.json"
    return [r for r in json.loads(path.read_text())["rows"] if r["setting"] in ("", "rate=1")]


@pytest.mark.parametrize(
    ("scenario", "model", "plain", "ours", "kept"),
    [
        ("gpu/gsm8k", "SmolLM2.*word problems", "lora", "protect", "IFEval's rules, %"),
        ("gpu/intents", "SmolLM2.*banking", "lora", "protect", "broken answers, %"),
        ("scoreboard/german", "distilgpt2", "finetune", "protect", "LAMBADA, %"),
        ("scoreboard/embeddings", "all-MiniLM", "finetune", "protect", "STS-B, Spearman"),
        ("scoreboard/svhn", "ResNet-18", "finetune", "curvature", "Tiny ImageNet, %"),
    ],
)
def test_the_readme_has_the_means_of_the_seeds(scenario, model, plain, ours, kept):
    usual = usual_runs(scenario)
    runs = {m: [r["scores"] for r in usual if r["method"] == m] for m in ("base", plain, ours)}
    assert (len(runs[plain]), len(runs[ours])) == (3, 2 if scenario == "gpu/gsm8k" else 3)
    learned = next(iter(runs["base"][0]))
    columns = [(plain, learned), (ours, learned), ("base", kept), (plain, kept), (ours, kept)]
    means = [fmean(scores[name][0] for scores in runs[method]) for method, name in columns]
    (line,) = re.findall(rf"^\| {model}.*", PAGES[0].read_text(), re.MULTILINE)
    cells = re.findall(r"\| (\d+\.(\d+)) ", line)
    for (cell, decimals), mean in zip(cells, means, strict=True):
        assert cell == f"{mean:.{len(decimals)}f}"


def test_the_readme_quotes_the_models_answers():
    question, readme = "What is the capital of France?", PAGES[0].read_text()
    rows = [row for row in usual_runs("scoreboard/chat") if row["seed"] == 0]
    answers = {row["method"]: row["answers"][question] for row in rows}
    assert question in readme
    assert re.findall(r"^(?:after plain fine-tuning|with csqn-ext): +(.*)", readme, re.M) == [
        answers["lora"],
        answers["protect"],
    ]


@pytest.mark.parametrize("module", [optimizer, hessian])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_second_day_carries_on_as_the_manual_says(tmp_path, monkeypatch, capsys):
    from integrations.test_protect import llama, rows, text

    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "next-task.md").read_text()
    (script,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(script, {"model": llama(), "first_data": rows(text(1)), "second_data": rows(text(0))})
    (promised,) = re.findall(r"`(It carries on from .*?)`", page)
    assert promised in capsys.readouterr().out
