"""`csqn-bench demo`: fine-tuning, EWC, CSQN and `auto` on the digits that ship with the package."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from pathlib import Path

from . import curves, data, plots, scenarios, tables
from .config import Config
from .results import Result
from .training import Experiment

PLOT = "csqn-demo.png"
VALIDATION = 1000
PROTOCOL = Config("rotated-mnist", "finetune", "demo", tasks=6, epochs=2, angle=15.0)

# Each λ is the best of its grid on the validation digits; `csqn-bench demo --tune` repeats that.
GRIDS = {"ewc": (1e3, 3e3, 1e4, 3e4, 1e5, 3e5), "csqn-s": (1e1, 3e1, 1e2, 3e2, 1e3, 3e3)}
CONTENDERS = (
    PROTOCOL,
    replace(PROTOCOL, method="ewc", strength=3e4),
    replace(PROTOCOL, method="csqn-s", rank=20, strength=3e2),
    replace(PROTOCOL, method="auto"),
)


def main(tune: bool = False) -> list[Result]:
    """Trains every contender, prints their table and saves their picture.

    Args:
        tune: Whether to search each λ on its grid, in place of taking the known best one.
    """
    print(f"{PROTOCOL.tasks} tasks of real MNIST digits, each rotated {PROTOCOL.angle:g}° further.")
    results = []
    for config in CONTENDERS:
        print(f"Training {config.label} ...", flush=True)
        if tune and config.method in GRIDS:
            results.append(tuned(config))
        else:
            results.append(train(config))

    table = tables.markdown([_table_row(result) for result in results])
    print(f"\n{table}\n")
    print("ACC is the mean test accuracy over all tasks at the end; negative BWT is forgetting.")
    if plots.available():
        _draw(results, Path(PLOT))
        print(f"Saved {Path(PLOT).resolve()}")
    else:
        print("The picture is left out, because matplotlib is not installed.")
    return results


def experiment(config: Config) -> Experiment:
    """Returns an untrained experiment on rotations of the digits that ship with the package."""
    with resources.as_file(resources.files(data) / "mnist.npz") as sample:
        digits = data.load("mnist", sample.parent)
    scenario = scenarios.rotations(
        config,
        train=digits.train[VALIDATION:],
        validation=digits.train[:VALIDATION],
        test=digits.test,
        source=digits.summary(),
    )
    return Experiment(config, scenario)


def train(config: Config) -> Result:
    """Trains one method on all the demo's tasks."""
    run = experiment(config)
    run.learn()
    return run.result()


def tuned(config: Config) -> Result:
    """Trains a method at each λ of its grid, and returns the best run on the validation digits."""
    results = []
    for strength in GRIDS[config.method]:
        result = train(replace(config, strength=strength))
        print(f"  λ = {strength:<6g} validation ACC {result.validation_acc:.2f}", flush=True)
        results.append(result)
    return max(results, key=lambda result: result.validation_acc)


def _table_row(result: Result) -> dict[str, tables.Cell]:
    strength = result.config.strength
    return {
        "method": result.config.label,
        "λ": None if strength is None else f"{strength:g}",
        "ACC": f"{result.acc:.2f}",
        "BWT": f"{result.bwt:+.2f}",
        "seconds": f"{result.time['seconds']:.0f}",
        "back end": result.backend,
    }


def _draw(results: Sequence[Result], path: Path) -> None:
    canvas, (so_far, final) = plots.figure(2, "Rotated MNIST: the demo's small sample, one seed")
    curves.learning_curves(so_far, [[result] for result in results])
    angles = [task * (PROTOCOL.angle or 0) for task in range(PROTOCOL.tasks)]
    looks = curves.looks([result.config for result in results])
    for result, look in zip(results, looks, strict=True):
        final.plot(angles, result.accuracy[-1], **look)
    final.set(
        xlabel="task, by rotation (degrees)", ylabel="test accuracy at the end (%)", xticks=angles
    )
    plots.save(canvas, path)
