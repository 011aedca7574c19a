"""`csqn-bench demo`: fine-tuning, EWC, CSQN and `auto` on the digits that ship with the package."""

from __future__ import annotations

from dataclasses import replace
from importlib import resources
from pathlib import Path

from . import data, plots, scenarios, tables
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


def experiment(config: Config) -> Experiment:
    with resources.as_file(resources.files(data) / "mnist.npz") as sample:
        digits = data.load("mnist", sample.parent)
    splits = digits.train[VALIDATION:], digits.train[:VALIDATION], digits.test
    return Experiment(config, scenarios.rotations(config, *splits, digits.summary()))


def train(config: Config) -> Result:
    for _ in (run := experiment(config)):
        pass
    return run.result()


def tuned(config: Config) -> Result:
    results = []
    for strength in GRIDS[config.method]:
        results.append(result := train(replace(config, strength=strength)))
        print(f"  λ = {strength:<6g} validation ACC {result.validation_acc:.2f}", flush=True)
    return max(results, key=lambda result: result.validation_acc)


def main(tune: bool = False) -> list[Result]:
    print(f"{PROTOCOL.tasks} tasks of real MNIST digits, each rotated {PROTOCOL.angle:g}° further.")
    results = []
    for config in CONTENDERS:
        print(f"Training {config.label} ...", flush=True)
        results.append(tuned(config) if tune and config.strength else train(config))
    rows: list[dict[str, tables.Cell]] = [
        {
            "method": result.config.label,
            "λ": result.config.strength and f"{result.config.strength:g}",
            "ACC": f"{result.acc:.2f}",
            "BWT": f"{result.bwt:+.2f}",
            "seconds": f"{result.time['seconds']:.0f}",
            "back end": result.backend,
        }
        for result in results
    ]
    print(f"\n{tables.markdown(rows)}\n")
    print("ACC is the mean test accuracy over all tasks at the end; negative BWT is forgetting.")

    canvas, (curves, final) = plots.figure(2, "Rotated MNIST: the demo's small sample, one seed")
    plots.learning_curves(curves, ([result] for result in results))
    angles = [i * (PROTOCOL.angle or 0) for i in range(PROTOCOL.tasks)]
    for i, result in enumerate(results):
        final.plot(angles, result.accuracy[-1], **plots.style(i))
    final.set(
        xlabel="task, by rotation (degrees)", ylabel="test accuracy at the end (%)", xticks=angles
    )
    plots.save(canvas, Path(PLOT))
    print(f"Saved {Path(PLOT).resolve()}")
    return results
