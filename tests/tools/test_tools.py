"""The manual's recipes under the real tools. docs/config-files.md says how to run these tests."""

import os

import pytest

if not os.environ.get("CSQN_TOOLS"):
    pytest.skip("CSQN_TOOLS names no folder of environments", allow_module_level=True)

import torch
from safetensors.torch import load_file

from tools import recipes, toy

pytestmark = pytest.mark.slow

PROTECTION = "csqn_protection.safetensors"
GOOD, FORGOTTEN = 0.9, 0.5


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    folder = toy.pretrain(tmp_path_factory.mktemp("base"))
    assert toy.accuracies(folder)["known"] == 1
    return folder


@pytest.fixture(scope="module", params=recipes.RECIPES)
def tool(request):
    return recipes.recipe_of(request.param) or pytest.skip(f"{request.param} has no environment")


def only(*names):
    return pytest.mark.parametrize("tool", names, indirect=True)


def scores(label, *folders):
    """`pytest -s` shows them."""
    shares = toy.accuracies(*folders)
    print(f"\n{label}:", {task: round(share, 2) for task, share in shares.items()})
    return shares


def test_a_whole_model_learns_two_tasks_and_keeps_all_three(tool, base, tmp_path):
    plain = tool.train(tmp_path / "plain", base, "first", plain=True)
    shares = scores("plain", plain.folder)
    assert shares["known"] < FORGOTTEN and shares["first"] > GOOD
    assert "csqn-ext protects" not in plain.output

    first = tool.train(tmp_path / "first", base, "first")
    shares = scores("first", first.folder)
    assert shares["known"] > GOOD and shares["first"] > GOOD

    section = dict(tool.config["csqn"])
    if tool.trains_on_prompts:  # as docs/next-task.md advises; without it, the known task is lost
        section["also"] = [chat[0]["content"] for chat in toy.chats("known", "train")[:64]]
    second = tool.train(tmp_path / "second", first.folder, "second", csqn=section)
    assert f"It carries on from {first.folder / PROTECTION}" in second.output
    assert min(scores("second", second.folder).values()) > GOOD


@only("axolotl", "swift", "llamafactory")
def test_a_second_run_on_an_adapter_finds_its_protection(tool, base, tmp_path):
    first = tool.train(tmp_path / "first", base, "first", lora=True)
    shares = scores("first", base, first.folder)
    assert shares["known"] > GOOD and shares["first"] > GOOD

    second = tool.train(tmp_path / "second", base, "second", lora=first.folder)
    assert f"It carries on from {first.folder / PROTECTION}" in second.output
    shares = scores("second", base, second.folder)
    assert shares["known"] > GOOD and shares["second"] > GOOD
    assert shares["first"] > 1 / 2  # the manual has the figures; unprotected, an eighth is left


@only("trl")
def test_a_merged_adapter_is_carried_on_by_previous(tool, base, tmp_path):
    first = tool.train(tmp_path / "first", base, "first", lora=True)
    merged = tmp_path / "merged"
    toy.load(base, first.folder).merge_and_unload().save_pretrained(merged)
    toy.make_tokenizer().save_pretrained(merged)
    shares = scores("first", merged)
    assert shares["known"] > GOOD and shares["first"] > GOOD

    section = {"previous": str(first.folder)}
    second = tool.train(tmp_path / "second", merged, "second", lora=True, csqn=section)
    assert f"It carries on from {first.folder / PROTECTION}" in second.output
    assert min(scores("second", merged, second.folder).values()) > GOOD


@only("swift", "llamafactory", "trl")
def test_two_processes(tool, base, tmp_path):
    if isinstance(tool, recipes.Swift):
        command = f"env NPROC_PER_NODE=2 {tool.command}"
    else:  # this is `torchrun`, also where torch is shared with another environment
        torchrun = "python -m torch.distributed.run --nproc_per_node 2"
        command = tool.command.replace("python", torchrun, 1)
    run = tool.train(tmp_path, base, "first", command=command, ddp_backend="gloo")
    assert run.output.count("csqn-ext protects") == 1
    assert (run.folder / PROTECTION).is_file()
    shares = scores("two processes", run.folder)
    assert shares["known"] > GOOD and shares["first"] > GOOD


def test_old_data_in_a_file_and_in_a_list(tool, base, tmp_path):
    known = toy.chats("known", "train")
    section = {
        "old": toy.write_rows(tmp_path / "old.jsonl", [{"messages": chat} for chat in known[:200]]),
        "also": [chat[0]["content"] for chat in known[200:210]],
        "keep": 32,
        "max_drift": "5e-2",
        "after": True,
    }
    run = tool.train(tmp_path, base, "first", csqn=section)
    assert "of your samples, because of keep" in run.output
    shares = scores("old", run.folder)
    assert shares["known"] > GOOD and shares["first"] > GOOD


def test_a_misspelt_option_stops_the_run(tool, base, tmp_path):
    run = tool.attempt(tmp_path, base, "first", csqn={"firmnes": 2})
    assert run.failed and "Did you mean 'firmness'?" in run.output


@only("swift", "llamafactory", "trl")
def test_the_original_command_refuses_the_section(tool, base, tmp_path):
    run = tool.attempt(tmp_path, base, "first", command=tool.original)
    assert run.failed and "csqn" in run.output
    assert not list(tmp_path.glob("out/**/*.safetensors"))


@only("llamafactory", "trl")
def test_our_command_makes_the_trainer_of_the_original(tool, base, tmp_path):
    """With `apply` taken out, both must end with the same weights."""
    (tmp_path / "unprotected.py").write_text(
        "import runpy, sys\n"
        "from csqn_ext.integrations.plugins import applying\n"
        "applying.apply = lambda *_: None\n"
        "runpy.run_module(sys.argv.pop(1), run_name='__main__')\n"
    )
    command = tool.command.replace("-m", str(tmp_path / "unprotected.py"), 1)
    ours = tool.train(tmp_path / "ours", base, "first", command=command, max_steps=5)
    theirs = tool.train(tmp_path / "theirs", base, "first", plain=True, max_steps=5)
    weights = [load_file(run.folder / "model.safetensors") for run in (ours, theirs)]
    torch.testing.assert_close(*weights, rtol=0, atol=0)


@only("axolotl")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plugins": None, "csqn": {"firmnes": 2}}, "Did you mean 'firmness'?"),
        ({"plugins": ["csqn_ext.absent.CSQNPlugin"]}, "No module named 'csqn_ext.absent'"),
        ({"firmness": 2}, "Axolotl would ignore 'firmness'"),
        ({"deepspeed": "zero2.json"}, "does not work with 'deepspeed'"),
    ],
    ids=["not listed", "not installed", "not indented", "deepspeed"],
)
def test_axolotl_does_not_pass_over_the_section(tool, base, tmp_path, changes, message):
    run = tool.attempt(tmp_path, base, "first", **changes)
    assert run.failed and message in run.output


@only("axolotl")
def test_axolotl_with_packed_samples(tool, base, tmp_path):
    packing = {"sample_packing": True, "micro_batch_size": 3, "attn_implementation": "sdpa"}
    run = tool.train(tmp_path, base, "first", **packing)
    shares = scores("packed", run.folder)
    assert shares["known"] > GOOD and shares["first"] > GOOD


@only("swift")
def test_swift_does_not_make_a_second_optimizer(tool, base, tmp_path):
    run = tool.train(tmp_path, base, "first", lora=True, lorap_lr_ratio=2)
    shares = scores("lora+", base, run.folder)
    assert shares["known"] > GOOD and shares["first"] > GOOD
