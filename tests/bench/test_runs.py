import json
import shutil

import filelock
import pytest
import torch

from bench.runs import TINY, narrow_network, tiny
from csqn_bench import methods, results, runner, scenarios, training
from csqn_bench.cli import main
from csqn_bench.configure import configure
from csqn_bench.errors import BenchError
from csqn_bench.results import Result
from support import FIXTURES, ROOT, assert_identical


def command(root, out, *flags):
    protocol = [f"--{name.replace('_', '-')}={value}" for name, value in TINY.items()]
    return main(["run", "rotated-mnist", f"--data={root}", f"--out={out}", *protocol, *flags])


def run_with_weights(config, root, out, monkeypatch, die_in=None):
    """On random images, accuracies alone would hardly tell two runs apart."""
    learn, trained = training.Experiment._learn, {}

    def watched(self, index, *rest):
        learn(self, index, *rest)
        if index == die_in:
            raise KeyboardInterrupt
        trained[index] = [p.detach().numpy().tobytes() for p in self.model.parameters()]

    with monkeypatch.context() as patch:
        patch.setattr(training.Experiment, "_learn", watched)
        return runner.run(config, root, out), trained


@pytest.mark.parametrize("method", methods.built_in())
def test_every_method_resumes_with_the_same_bits(method, root, tmp_path, monkeypatch):
    config = tiny(method=method)
    whole, weights = run_with_weights(config, root, tmp_path / "whole", monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        run_with_weights(config, root, tmp_path, monkeypatch, die_in=2)
    resumed, trained = run_with_weights(config, root, tmp_path, monkeypatch)
    assert trained == {2: weights[2]} and resumed.accuracy == whole.accuracy
    assert not (tmp_path / runner.CHECKPOINT).exists()
    assert run_with_weights(config, root, tmp_path, monkeypatch) == (resumed, {})


@pytest.mark.parametrize(
    ("scenario", "method", "given"),
    [
        *(("vision", method, {}) for method in methods.built_in()),
        ("vision", "csqn-s", {"tasks": 5, "reduction": "btree", "storage": "int8"}),
        ("vision", "csqn-b", {"reduction": "mrt", "storage": "bfloat16"}),
        ("rotated-mnist", "csqn-s", {"reduction": "ct", "margin": 100, "rank": 1, "strength": 1}),
        ("rotated-mnist", "csqn-n", {"tasks": 3, "reduction": "fold", "base": "kronecker"}),
        ("split-cifar", "csqn-s", {"rank": 1, "train_samples": 4}),
        ("split-cifar", "gpm", {"train_samples": 4}),
        ("split-tiny-imagenet", "ewc", {"train_samples": 4}),
    ],
    ids=str,
)
def test_scenario(scenario, method, given, root, tmp_path):
    config = tiny(scenario, method, **{"tasks": 2, "train_samples": 8, **given})
    result = runner.run(config, root, tmp_path)
    assert Result.read(tmp_path / results.FILE) == result
    assert (result.memory["method_bytes"] > 0) == (method != "finetune")
    assert (result.fwt is None) == (scenario != "rotated-mnist")
    assert result.backend.startswith("native") == method.startswith(("auto", "csqn", "ewc", "mas"))


def test_metrics():
    accuracy = [[90, 30, 20], [70, 80, 40], [60, 75, 99]]
    assert results.metrics(accuracy, [10, 12, 8]) == {"acc": 78, "bwt": -17.5, "fwt": 25}
    assert results.metrics([[90]], [10]) == {"acc": 90, "bwt": 0, "fwt": None}


@pytest.mark.parametrize("reduction", ["ct", "ct-code"])
def test_the_papers_settings_are_the_defaults(reduction):
    config = configure("vision", "csqn-s", reduction=reduction)
    assert (config.strength, config.rank, config.batch_size, config.epochs) == (1e5, 20, 128, 50)
    assert config.follows_paper and not configure("vision", "ewc", epochs=3).follows_paper


def test_another_run_is_never_overwritten(root, tmp_path, monkeypatch):
    with pytest.raises(KeyboardInterrupt):
        run_with_weights(tiny(), root, tmp_path, monkeypatch, die_in=1)
    for name in (runner.CHECKPOINT, results.FILE):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(BenchError, match="seed is 0 there and 1 here"):
            runner.run(tiny(seed=1), root, tmp_path)
        assert (tmp_path / name).read_bytes() == before
        runner.run(tiny(), root, tmp_path)
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(BenchError, match="another process"):
        runner.run(tiny(), root, tmp_path)


def test_a_method_in_a_file_of_its_own(root, tmp_path):
    assert command(root, tmp_path, f"--method={ROOT / 'examples/l2_method.py'}") == 0
    result = json.loads((tmp_path / results.FILE).read_text())
    assert result["memory"]["method_bytes"] == result["memory"]["model_bytes"]
    assert {"acc", "bwt", "fwt", "accuracy", "config", "versions", "hardware"} < result.keys()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--strength=-1"], "--strength must be finite and at least 0"),
        (["--strength=nan"], "--strength must be finite"),
        (["--epochs=0"], "--epochs must be finite and at least 1"),
        (["--method=ewc", "--rank=3"], "--rank does not apply"),
        (["--method=ewx"], "--method must be one of"),
        (["--device=cuda:99"], "--device cuda:99 cannot be used"),
        (["--data=nowhere"], "mnist is missing"),
        (["--method=ogd", "--lr=1e30"], "diverged in task 1"),
    ],
)
def test_bad_flags(flags, message, root, tmp_path, capsys):
    assert command(root, tmp_path, *flags) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / results.FILE).exists()


def test_a_damaged_checkpoint_is_refused(root, tmp_path):
    (tmp_path / runner.CHECKPOINT).write_bytes((FIXTURES / "run-v1.pt").read_bytes()[:900])
    with pytest.raises(BenchError, match=r"checkpoint\.pt is damaged"):
        runner.run(tiny(), root, tmp_path)


def test_run_checkpoint_version_1_resumes(root, tmp_path, monkeypatch):
    """The fixture's trunk is narrow, to keep the file small."""
    monkeypatch.setattr("csqn_bench.models.mlp", narrow_network)
    shutil.copy(FIXTURES / "run-v1.pt", tmp_path / runner.CHECKPOINT)
    saved = runner.read_checkpoint(tmp_path / runner.CHECKPOINT, torch.device("cpu"))["state"]
    experiment = training.Experiment(tiny(), scenarios.build(tiny(), root))
    experiment.load_state_dict(saved)
    assert_identical(experiment.model.state_dict(), saved["model"])
    (body,) = saved["method"]["param_groups"][0]["csqn"]["body"]
    curvature = experiment.method.optimizer.curvature
    assert (curvature.tasks, curvature.rank) == (2, body["rank"])
    assert_identical(curvature.diagonal, body["diagonal"])

    result, trained = run_with_weights(tiny(), root, tmp_path, monkeypatch)
    stored = Result.read(FIXTURES / "result-v1.json")
    assert list(trained) == [2]
    assert (result.config, result.data) == (stored.config, stored.data)
    assert (result.accuracy, result.acc) == (stored.accuracy, stored.acc)


@pytest.mark.parametrize("growth", [0, 40])
@pytest.mark.parametrize("done", [2, 7, 20])
def test_the_time_left_allows_for_tasks_that_get_slower(growth, done):
    times = [25 + growth * task for task in range(20)]
    left = runner._seconds_left(sum(times[:done]), times[done - 1], [9] * 20, done)
    assert left == pytest.approx(sum(times[done:]))


@pytest.mark.parametrize("done", [1, 2, 11])
def test_the_time_left_allows_for_a_long_first_task(done):
    steps = [2535] + [150] * 10
    left = runner._seconds_left(sum(steps[:done]) / 4, steps[done - 1] / 4, steps, done)
    assert left == pytest.approx(sum(steps[done:]) / 4)


def test_divergence_is_a_message(root, tmp_path, capsys):
    assert command(root, tmp_path, "--method=ewc", "--lr=1e30") == 1
    assert "diverged in task 1" in capsys.readouterr().err
