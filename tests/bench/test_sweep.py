import csv
import functools
import json
import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csqn_bench import launchers, paper, report, summary, sweep, walk
from csqn_bench.cli import main
from csqn_bench.configure import configure
from csqn_bench.errors import BenchError
from csqn_bench.results import Result
from csqn_bench.training import Diverged
from support import FIXTURES

TINY = ["--preset=short", "--tasks=2", "--train-samples=16", "--eval-samples=8"]


def made_up(config, whole=True, **values):
    stored = Result.read(FIXTURES / "result-v1.json")
    data = {**stored.data, "sources": [{**stored.data["sources"][0], "whole": whole}]}
    accuracy = [[50.0] * config.tasks] * config.tasks
    return replace(stored, config=config, data=data, accuracy=accuracy, **values)


def store(folder, *runs):
    for i, run in enumerate(runs):
        run.write(folder / str(i) / "result.json")


def rows(folder):
    with (folder / "report.csv").open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def test_validation_data_chooses_and_the_seeds_follow(tmp_path):
    asked = []

    def launch(jobs):
        asked.append([(job.config.strength, job.config.seed) for job in jobs])
        return [
            Diverged()
            if job.config.strength == 1e7
            else made_up(
                job.config, validation_acc=job.config.strength == 1e4, acc=job.config.strength
            )
            for job in jobs
        ]

    sweep.sweep([configure("vision", "ewc")], tmp_path, tmp_path, launch, seeds=3, search=True)
    assert asked == [[(10.0**power, 0) for power in range(3, 8)], [(1e4, 1), (1e4, 2)]]


def test_trials_are_equal_and_follow_a_winning_edge(tmp_path):
    asked = {}

    def score(c):
        best = {"ewc": 2e9, "kf": 9e5, "csqn-s": 9e3}.get(c.method)
        return -abs(math.log(c.strength / best if best else c.lr / 3e-3))

    def launch(jobs):
        for c in (job.config for job in jobs):
            asked.setdefault(c.method, []).append(c.lr if c.beta or not c.strength else c.strength)
        return [
            Diverged()
            if job.config.lr > 5e-3
            else made_up(job.config, validation_acc=score(job.config))
            for job in jobs
        ]

    names = ["finetune", "ewc", "kf", "csqn-s", "der++", "auto"]
    configs = sweep.variants("vision", "medium", names, None, None)
    best = sweep.sweep(configs, tmp_path, tmp_path, launch, seeds=1, search=True, trials=4)
    assert asked == {
        "finetune": [1e-3, 3e-4, 3e-3, 1e-2],
        "ewc": [1e7, 1e6, 1e8, 1e9],
        "kf": [1e7, 1e6, 1e5, 3e5],
        "csqn-s": [1e4, 1e3, 1e5, 3e3],
        "der++": [1e-3, 3e-4, 3e-3, 1e-2],
        "auto": [1e-3],
    }
    assert (best[0].config.lr, best[1].config.strength) == (3e-3, 1e9)


@given(st.floats(-3, 3), st.floats(0.2, 5), st.sampled_from([10, 0.1]))
def test_a_walk_brackets_a_single_peak_and_repeats_no_trial(peak, skew, step):
    def score(value):
        off = math.log10(value) - peak
        return -max(off * skew, -off)

    scores = {1.0: score(1.0)}
    for _ in range(9):
        value = walk.next_value(scores, step)
        assert value not in scores
        scores[value] = score(value)
    assert min(scores) < max(scores, key=scores.get) < max(scores)
    assert min(scores) < 10**peak < max(scores)


@pytest.mark.parametrize("scenario", paper.SCENARIOS)
def test_the_default_sweep_is_the_papers_table(scenario, tmp_path):
    configs = sweep.variants(scenario, "paper", None, None, None)
    assert [c.label for c in configs] == [name for at, name in paper.FIGURES if at == scenario]
    grid = [candidate for config in configs for candidate in sweep.candidates(config)]
    assert set(configs) <= set(grid)
    assert len({sweep.folder(tmp_path, candidate) for candidate in grid}) == len(grid)


@pytest.mark.parametrize(("preset", "least"), [("paper", 32), ("short", 1)])
def test_the_papers_grid_for_mas_grows_with_the_batch(preset, least):
    grid = sweep.candidates(configure("vision", "mas", preset, batch_size=32))
    assert [config.strength for config in grid] == [least * 10**power for power in range(5)]


@pytest.mark.parametrize("preset", ["short", "medium"])
def test_every_method_gets_the_same_budget_outside_of_the_papers_protocol(preset):
    configs = sweep.variants("vision", preset, None, None, None)
    trials = {config.method: len(sweep.candidates(config)) for config in configs}
    assert trials.pop("auto") == 1
    assert set(trials.values()) == {5}


def test_a_sweep_over_rank_writes_its_report(root, tmp_path):
    flags = ["--method", "ewc", "csqn-s", "--rank", "1", "2", "--seeds=2", "--no-search"]
    assert (
        main(["sweep", "rotated-mnist", f"--data={root}", f"--out={tmp_path}", *TINY, *flags]) == 0
    )
    found = [(row["method"], row["seeds"], row["data"]) for row in rows(tmp_path)]
    assert found == [(name, "2", "subset") for name in ("EWC", "CSQN-S (1)", "CSQN-S (2)")]
    assert [path.read_bytes()[1:4] for path in tmp_path.glob("*.png")] == [b"PNG"]


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["pool", "submitit"])
def test_other_processes_give_the_same_result(launcher, root, tmp_path):
    config = configure("rotated-mnist", "ewc", "short", tasks=2, train_samples=16)
    launch = functools.partial(launchers.local, workers=2)
    if launcher == "submitit":
        launch = functools.partial(launchers.cluster, logs=tmp_path, parameters={}, name="local")
    (there,) = launch([launchers.Job(config, root, tmp_path / "there")])
    assert there.accuracy == launchers.Job(config, root, tmp_path / "here")().accuracy


def test_the_papers_figure_stands_only_beside_its_own_protocol_and_data(tmp_path):
    config = configure("rotated-mnist", "ewc")
    store(
        tmp_path,
        made_up(config, acc=80.0, validation_acc=70.0),
        made_up(replace(config, seed=1), acc=84.0, validation_acc=10.0),
        made_up(replace(config, strength=1e4), acc=99.0, validation_acc=60.0),
        made_up(config, whole=False, acc=1.0),
        made_up(replace(config, epochs=1), acc=2.0),
    )
    text = report.write(tmp_path, tmp_path)
    assert "82.00 ± 2.83" in text and text.count("79.29 ± 0.46") == 1
    assert {(r["acc"], r["data"], r["protocol"], r["paper_acc"]) for r in rows(tmp_path)} == {
        ("82.0", "whole", "paper", "79.29"),
        ("1.0", "subset", "paper", ""),
        ("2.0", "whole", "custom", ""),
    }


@pytest.mark.parametrize("field", ["strength", "lr", "margin"])
@pytest.mark.parametrize(("best", "edge"), [(2.0, True), (5.0, False), (10.0, True)])
def test_a_choice_at_the_end_of_its_grid_is_marked(field, best, edge, tmp_path):
    config = configure("vision", "csqn-s", "short")
    grid = [replace(config, **{field: value}) for value in (2.0, 5.0, 10.0)]
    store(tmp_path, *(made_up(c, validation_acc=float(getattr(c, field) == best)) for c in grid))
    assert ("(3 tried, edge)" if edge else "(3 tried)") in report.write(tmp_path, tmp_path)


@pytest.mark.parametrize(("field", "edge"), [("lr", True), ("beta", False)])
def test_only_a_grid_over_one_number_has_an_edge(field, edge, tmp_path):
    config = configure("vision", "der++", "medium")
    other = replace(config, **{field: 0.1} | ({} if edge else {"strength": 1.0}))
    store(tmp_path, made_up(config, validation_acc=1.0), made_up(other, validation_acc=2.0))
    assert ("2 tried, edge" in report.write(tmp_path, tmp_path)) == edge


def test_the_report_says_where_auto_loses(tmp_path):
    scores = {"auto": 2.0, "der++": 3.0, "ewc": 1.0}
    store(tmp_path, *(made_up(configure("vision", m, "medium"), acc=a) for m, a in scores.items()))
    assert "auto loses to DER++." in report.write(tmp_path, tmp_path)
    assert {row["protocol"] for row in rows(tmp_path)} == {"medium"}


def test_the_report_says_where_csqn_loses_and_keeps_text_as_text(tmp_path):
    config = configure("vision", "csqn-s", "short")
    name = "=1+1|<b>$x^$.py"
    store(
        tmp_path,
        made_up(config, acc=1.0),
        made_up(replace(config, method=name, rank=None), acc=2.0),
    )
    assert r"CSQN-S (20) loses to =1+1\|\<b\>\$x^\$.py." in report.write(tmp_path, tmp_path)
    assert rows(tmp_path)[1]["method"] == "'" + name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_result_that_an_editor_saved(encoding, tmp_path):
    content = json.loads((FIXTURES / "result-v1.json").read_text())
    text = json.dumps(content, indent="\t", sort_keys=True).replace("\n", "\r\n")
    (tmp_path / "result.json").write_bytes(text.encode(encoding))
    assert Result.read(tmp_path / "result.json") == Result.read(FIXTURES / "result-v1.json")


def test_whole_numbers_that_were_saved_with_a_point(tmp_path):
    content = json.loads((FIXTURES / "result-v1.json").read_text(), parse_int=float)
    (tmp_path / "result.json").write_text(json.dumps(content))
    assert "| CSQN-S (2) " in report.write(tmp_path, tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format version 2.*upgrade"),
        ({"format_version": None}, "not a file of csqn-bench"),
        ({"acc": "high"}, "'high' in place of a number"),
        ({"accuracy": [[1.0]]}, "not 3 × 3"),
        ({"config": {}}, "damaged"),
        ({"hardware": {}}, "damaged"),
        ({"time": {}}, "lacks"),
    ],
)
def test_a_damaged_result_is_named(change, message, tmp_path):
    content = json.loads((FIXTURES / "result-v1.json").read_text())
    (tmp_path / "result.json").write_text(json.dumps(content | change))
    with pytest.raises(BenchError, match=f"result.json .*{message}"):
        summary.collect(tmp_path)


def test_slurm_values_have_submitits_types():
    items = "slurm_setup=module load a", "slurm_setup=b", "slurm_srun_args=-x --y=1", "mem_gb=1.5"
    items += "slurm_exclusive=False", "slurm_use_srun=false", "slurm_account=007", "nodes=2"
    assert launchers.slurm_parameters(items) == {
        "slurm_setup": ["module load a", "b"],
        "slurm_srun_args": ["-x", "--y=1"],
        "mem_gb": 1.5,
        "slurm_use_srun": False,
        "slurm_account": "007",
        "nodes": 2,
    }
