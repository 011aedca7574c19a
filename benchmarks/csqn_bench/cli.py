"""The `csqn-bench` command: the flags of each subcommand, and the function that runs it.

A subcommand imports its modules only when it runs, so that `--help` is quick and needs no extra.
"""

from __future__ import annotations

import argparse
import functools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .config import NAMES, PRESETS
from .errors import BenchError

_REDUCTIONS = ("none", "ct", "ct-code", "btree", "mrt", "fold")
_SUITES = (
    "step",
    "host",
    "rotation",
    "hvp",
    "memory",
    "storage",
    "bases",
    "auto",
    "language-model",
    "lora",
    "footprint",
    "fitting",
)
_SCENARIOS = {
    "chat": "SmolLM2-135M-Instruct learns Banking77's labels",
    "intents": "SmolLM2-135M-Instruct learns all of Banking77, and is tested on IFEval",
    "gsm8k": "SmolLM2-135M-Instruct learns GSM8K's worked answers, and is tested on IFEval",
    "german": "distilgpt2 learns German",
    "embeddings": "all-MiniLM-L6-v2 learns Banking77",
    "svhn": "an ImageNet ResNet-18 learns SVHN",
    "days": "SmolLM2-135M-Instruct learns three tasks, one after another",
}
_EXTRAS = {
    "torchvision": "bench",
    "matplotlib": "bench",
    "PIL": "bench",
    "scipy": "bench",
    "filelock": "bench",
    "transformers": "pretrained",
    "peft": "pretrained",
    "timm": "pretrained",
    "lm_eval": "ifeval",
    "langdetect": "ifeval",
    "nltk": "ifeval",
    "immutabledict": "ifeval",
}
"""By a module's name, the extra of csqn-ext that installs it."""
_METHODS_HELP = f"{', '.join(NAMES)}, or a .py file"

_PROTOCOL_FLAGS: dict[str, tuple[type, str]] = {
    "seed": (int, "the seed; in a sweep, the first"),
    "device": (str, "such as cpu or cuda:0"),
    "tasks": (int, "the number of tasks"),
    "epochs": (int, "epochs per task"),
    "batch_size": (int, "samples per batch"),
    "lr": (float, "the learning rate"),
    "angle": (float, "degrees between two tasks of rotated-mnist"),
    "train_samples": (int, "use at most so many training samples per task"),
    "eval_samples": (int, "the same for validation and testing"),
    "curvature_samples": (int, "the same for estimating curvature"),
    "trunk": (str, "a pretrained model of timm in place of the ResNet, such as resnet18.a1_in1k"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        arguments.command(arguments)
    except ModuleNotFoundError as error:
        extra = _EXTRAS.get(error.name or "")
        if extra is None:
            raise
        print(f"csqn-bench: {error}; install csqn-ext with its extra {extra!r}", file=sys.stderr)
        return 1
    except (BenchError, OSError, MemoryError) as error:
        print(f"csqn-bench: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("csqn-bench: interrupted; `run` and `sweep` resume if repeated", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="csqn-bench", description="The benchmarks of csqn-ext.")
    commands = parser.add_subparsers(required=True, metavar="command")
    _add_demo_flags(_add_command(commands, "demo", _demo))
    _add_run_flags(_add_command(commands, "run", _run))
    _add_sweep_flags(_add_command(commands, "sweep", _sweep))
    _add_pretrained_flags(_add_command(commands, "pretrained", _pretrained))
    _add_report_flags(_add_command(commands, "report", _report))
    _add_pack_flags(_add_command(commands, "pack", _pack))
    _add_kernels_flags(_add_command(commands, "kernels", _kernels))
    return parser


def _add_command(
    commands: argparse._SubParsersAction, name: str, function: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    """The function's docstring is the subcommand's help."""
    text = function.__doc__
    parser = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
    parser.set_defaults(command=function)
    return parser


def _add_demo_flags(demo: argparse.ArgumentParser) -> None:
    demo.add_argument("--tune", action="store_true", help="search λ first; takes minutes")


def _add_run_flags(run: argparse.ArgumentParser) -> None:
    run.add_argument("scenario", choices=PRESETS)
    run.add_argument("--method", default="csqn-s", help=f"{_METHODS_HELP} (default: csqn-s)")
    run.add_argument("--out", type=Path, help="the run's folder (default: one under runs/)")
    run.add_argument("--strength", type=float, help="λ, or DER++'s α (default: the paper's)")
    run.add_argument("--beta", type=float, help="DER++'s β")
    run.add_argument("--rank", type=int, help="M")
    run.add_argument("--reduction", choices=_REDUCTIONS)
    _add_protocol_flags(run)


def _add_sweep_flags(sweep: argparse.ArgumentParser) -> None:
    sweep.add_argument("scenario", nargs="*", help=f"any of {', '.join(PRESETS)} (default: all)")
    sweep.add_argument("--method", nargs="+", help=f"{_METHODS_HELP} (default: the paper's rows)")
    sweep.add_argument("--out", type=Path, default=Path("runs"), help="default: runs")
    sweep.add_argument("--rank", type=int, nargs="+", help="sweep M over these")
    sweep.add_argument("--reduction", choices=_REDUCTIONS, nargs="+")
    sweep.add_argument("--seeds", type=int, default=5, help="how many (default: 5)")
    search = sweep.add_mutually_exclusive_group()
    search.add_argument("--no-search", action="store_true", help="take the paper's λ as it is")
    search.add_argument(
        "--trials", type=int, help="so many per method, from the paper's λ on, in place of its grid"
    )
    sweep.add_argument("--jobs", type=int, default=1, help="runs in parallel on this machine")
    sweep.add_argument(
        "--slurm",
        nargs="*",
        metavar="KEY=VALUE",
        help="submit through submitit, with these parameters",
    )
    _add_protocol_flags(sweep)


def _add_protocol_flags(sub: argparse.ArgumentParser) -> None:
    """Those that `run` and `sweep` share."""
    _add_data_flags(sub)
    sub.add_argument("--preset", choices=("paper", "medium", "short"), default="paper")
    sub.add_argument("--storage", choices=("bfloat16", "int8"), help="the dtype of Z")
    sub.add_argument("--base", choices=("kronecker", "eigen"), help="in place of the diagonal")
    sub.add_argument(
        "--margin", type=float, help="tune λ per task, to within so many points of fine-tuning"
    )
    for name, (kind, text) in _PROTOCOL_FLAGS.items():
        sub.add_argument("--" + name.replace("_", "-"), type=kind, help=text)


def _add_data_flags(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--data", type=Path, default=Path("data"), help="default: data")
    sub.add_argument("--download", action="store_true", help="fetch missing images into --data")


def _add_report_flags(report: argparse.ArgumentParser) -> None:
    report.add_argument(
        "results",
        type=Path,
        nargs="?",
        default=Path("runs"),
        help="a folder of runs, or the gpu.json of `make test-gpu` (default: runs)",
    )
    report.add_argument("--out", type=Path, help="default: the results folder")


def _add_pack_flags(pack: argparse.ArgumentParser) -> None:
    pack.add_argument("results", type=Path, nargs="?", default=Path("runs"), help="default: runs")


def _add_kernels_flags(kernels: argparse.ArgumentParser) -> None:
    kernels.add_argument("--device", default="cpu")
    kernels.add_argument("--suite", nargs="+", choices=_SUITES, default=["step"])
    kernels.add_argument(
        "--case",
        nargs="+",
        metavar="MODEL:K",
        help="such as mlp:380, resnet18:20 or 1e6:50 (default: the sweep)",
    )
    kernels.add_argument("--rounds", type=int, default=7, help="interleaved rounds (default: 7)")
    kernels.add_argument("--no-compile", action="store_true", help="leave out torch.compile")
    kernels.add_argument(
        "--out", type=Path, default=Path("runs/kernels"), help="default: runs/kernels"
    )


def _add_pretrained_flags(pretrained: argparse.ArgumentParser) -> None:
    kinds = pretrained.add_subparsers(required=True, dest="kind")
    for name, summary in _SCENARIOS.items():
        _add_scenario_flags(kinds.add_parser(name, help=summary, description=summary), name)

    text = kinds.add_parser("text", help="a causal language model learns a text file of yours")
    text.add_argument("new", type=Path, help="the text to learn")
    text.add_argument("old", type=Path, nargs="+", help="texts on which forgetting is measured")
    text.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M", help="a name or a folder")
    text.add_argument("--length", type=int, default=64, help="tokens per passage (default: 64)")
    text.add_argument("--freeze-embeddings", action="store_true")
    _add_comparison_flags(text, batch_size=4, curvature_samples=128, eval_samples=16)

    image = kinds.add_parser("image", help="a short run on SVHN, judged by the KL alone")
    image.add_argument("--model", default="timm/resnet18.a1_in1k")
    _add_data_flags(image)
    _add_comparison_flags(image, batch_size=32, curvature_samples=1024, eval_samples=512)


def _add_comparison_flags(
    sub: argparse.ArgumentParser, *, batch_size: int, curvature_samples: int, eval_samples: int
) -> None:
    """Those that `pretrained text` and `pretrained image` share, with these defaults."""
    sub.add_argument("--out", type=Path, required=True, help="the folder of this comparison")
    defaults = {
        "--steps": 48,
        "--batch-size": batch_size,
        "--curvature-samples": curvature_samples,
        "--eval-samples": eval_samples,
    }
    for flag, default in defaults.items():
        sub.add_argument(flag, type=int, default=default, help=f"default: {default}")
    sub.add_argument("--seed", type=int, default=0)
    sub.add_argument("--device", default="cpu")
    sub.add_argument(
        "--points",
        nargs="+",
        metavar="METHOD[:KEY=VALUE,...]",
        help="such as finetune:lr=1e-4, or ewc for its whole grid (default: every grid)",
    )


def _add_scenario_flags(sub: argparse.ArgumentParser, scenario: str) -> None:
    sub.set_defaults(packed=False)
    if scenario in ("chat", "intents", "gsm8k", "embeddings", "days"):
        text = "get the new task's loss with less padding, in about half the time"
        sub.add_argument("--packed", action="store_true", help=text)
    sub.add_argument("--out", type=Path, required=True, help="the folder of this scoreboard")
    _add_data_flags(sub)
    sub.add_argument("--model", help="a name or a folder, in place of the scenario's own")
    sub.add_argument("--steps", type=int, help="in place of the scenario's own")
    sub.add_argument("--batch-size", type=int, help="in place of the scenario's own")
    sub.add_argument("--eval-samples", type=int, help="use at most so many of each set")
    sub.add_argument("--seeds", type=int, nargs="+", default=[0], help="default: 0")
    sub.add_argument("--bfloat16", action="store_true", help="train and test under autocast")
    sub.add_argument("--device", default="cpu")
    sub.add_argument(
        "--points",
        nargs="+",
        metavar="METHOD[:VALUE]",
        help="such as protect, finetune:0.3, lora for its three settings, or lora:best for the "
        "one that validation data chooses (default: all)",
    )


def _protocol_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The fields of `Config` that `run` and `sweep` share. One that was not passed is None."""
    names = (*_PROTOCOL_FLAGS, "storage", "base", "margin")
    return {name: getattr(arguments, name) for name in names}


def _demo(arguments: argparse.Namespace) -> None:
    """Train fine-tuning, EWC, CSQN and auto on the digits that ship with the package."""
    from . import demo

    demo.main(arguments.tune)


def _run(arguments: argparse.Namespace) -> None:
    """Train one method on one scenario, and write result.json."""
    from . import results, runner, sweep
    from .configure import configure

    config = configure(
        arguments.scenario,
        arguments.method,
        arguments.preset,
        **_protocol_options(arguments),
        strength=arguments.strength,
        beta=arguments.beta,
        rank=arguments.rank,
        reduction=None if arguments.reduction == "none" else arguments.reduction,
    )
    out = arguments.out or sweep.folder(Path("runs"), config)
    shared = None if arguments.out else sweep.shared_folder(Path("runs"), config)
    result = runner.run(config, arguments.data, out, download=arguments.download, shared=shared)
    for source in result.data["sources"]:
        if source["skipped"] or not source["whole"]:
            extent = "whole" if source["whole"] else "a subset, not comparable with the paper"
            print(f"{source['name']}: {extent}; {source['skipped']} empty or stray files skipped")
    print(f"{config.label}: ACC {result.acc:.2f}, BWT {result.bwt:+.2f} ({result.backend})")
    path = out / results.FILE
    print(f"Result: {path}" if path.exists() else f"Result: packed above {out}")


def _sweep(arguments: argparse.Namespace) -> None:
    """Choose each method's λ on validation data, repeat over seeds, and write the report."""
    from . import launchers, report, scenarios, sweep

    configs = []
    for scenario in arguments.scenario or PRESETS:
        if scenario not in PRESETS:
            raise BenchError(f"a scenario must be one of {', '.join(PRESETS)}; got {scenario!r}")
        configs += sweep.variants(
            scenario,
            arguments.preset,
            arguments.method,
            arguments.rank,
            arguments.reduction,
            **_protocol_options(arguments),
        )
        scenarios.build(configs[-1], arguments.data, arguments.download)  # fails before any job
    launch: sweep.Launcher = functools.partial(launchers.local, workers=arguments.jobs)
    if arguments.slurm is not None:
        parameters = launchers.slurm_parameters(arguments.slurm)
        launch = functools.partial(
            launchers.cluster, logs=arguments.out / "logs", parameters=parameters
        )
    sweep.sweep(
        configs,
        arguments.data,
        arguments.out,
        launch,
        seeds=arguments.seeds,
        search=not arguments.no_search,
        trials=arguments.trials,
    )
    print(report.write(arguments.out, arguments.out))


def _pretrained(arguments: argparse.Namespace) -> None:
    """Fine-tune a pretrained model in several ways, and show what it learns and what it keeps."""
    from .pretrained import comparison
    from .scoreboard import board

    if arguments.kind in _SCENARIOS:
        print(board.main(arguments))
    else:
        print(comparison.main(arguments))


def _report(arguments: argparse.Namespace) -> None:
    """Turn result files into report.md, report.csv and plots."""
    from . import report
    from .gpu import report as gpu_report

    gpu_result = gpu_report.result_file(arguments.results)
    if gpu_result is None:
        print(report.write(arguments.results, arguments.out or arguments.results))
    else:
        print(gpu_report.write(gpu_result, arguments.out or gpu_result.parent))


def _pack(arguments: argparse.Namespace) -> None:
    """Gather finished runs into one file per scenario and protocol."""
    from . import packs

    if not arguments.results.is_dir():
        raise BenchError(f"there is no folder {arguments.results}")
    print(f"Packed {packs.pack(arguments.results)} runs under {arguments.results}")


def _kernels(arguments: argparse.Namespace) -> None:
    """Time the step and the sampler against their plain-torch peers."""
    from . import micro

    micro.main(
        arguments.suite,
        arguments.device,
        cases=arguments.case,
        rounds=arguments.rounds,
        with_compile=not arguments.no_compile,
        out=arguments.out,
    )
